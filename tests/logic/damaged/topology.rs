//! The topology file, as text and as the bytes that an editor saves.

use shardis::config::TopologyFile;

use super::property::{KIB, Property};

const GOLDEN: &str = include_str!("../golden/topology-v1.toml");

/// The base is for checking Redis's 16,384 slots, however short their description.
/// The TOML parser keeps a token and an event for each byte of punctuation, and lists every error.
const PROPERTY: Property = Property {
    cases: 3000,
    base: 512 * KIB,
    per_byte: 512,
};

/// Each cluster of the golden file as a file of its own, which is quicker to read than the whole.
fn clusters() -> Vec<String> {
    let mut files = Vec::<String>::new();
    for line in GOLDEN.lines() {
        if line.starts_with("[clusters.") && line.matches('.').count() == 1 {
            files.push("version = 1\n".into());
        }
        if let Some(file) = files.last_mut() {
            file.extend([line, "\n"]);
        }
    }
    files
}

#[test]
fn text_is_refused_or_gives_clusters_that_route() {
    let clusters = clusters();
    let valid: Vec<_> = clusters.iter().map(String::as_str).collect();
    PROPERTY.check_text(&valid, |text| {
        let Ok(file) = text.parse::<TopologyFile>() else {
            return false;
        };
        for (_, cluster) in file.clusters() {
            let placement = cluster.placement();
            // Damage can change the type of the keys, so an error is an answer too.
            if let Ok(owner) = placement.owner(&7) {
                assert!(placement.shards().contains(owner));
            }
        }
        true
    });
}

#[test]
fn bytes_in_any_encoding_are_read_or_refused() {
    let marked = format!("\u{feff}{}", clusters()[1].replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    let valid: [Vec<u8>; 4] = [
        GOLDEN.into(),
        marked.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shards.toml");
    let property = Property {
        cases: 600,
        ..PROPERTY
    };
    property.check(&valid, |bytes| {
        std::fs::write(&path, bytes).unwrap();
        TopologyFile::load(&path).is_ok()
    });
}
