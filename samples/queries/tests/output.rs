//! Runs each sample, and reads what it prints.

use std::{io, process::Command};

fn run(program: &str) -> io::Result<String> {
    let output = Command::new(program).output()?;
    assert!(output.status.success(), "{output:?}");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

#[test]
fn the_listing_gives_the_ten_largest_orders_and_a_cursor() {
    let output = run(env!("CARGO_BIN_EXE_top-orders")).unwrap();
    let (pages, cursor) = output.split_once("More after ").expect(&output);
    let expected = "\
Page 1 (3 of 3 shards answered)
  order  2: 95
  order  5: 95
  order  8: 85
  order  4: 70
  order 10: 70
Page 2 (3 of 3 shards answered)
  order  7: 60
  order 11: 55
  order  1: 40
  order  9: 30
  order  3: 20
";
    assert_eq!(pages, expected);
    assert!(!cursor.trim().is_empty());
}

#[test]
fn the_report_says_which_shard_it_lacks() {
    let output = run(env!("CARGO_BIN_EXE_sales-report")).unwrap();
    let parts = output.split_once("Deleting the file of shard c\n");
    let (whole, partial) = parts.expect(&output);
    let expected = "\
Sales by region (3 of 3 shards answered)
  east   orders 4  total 240  mean 60.00
  north  orders 4  total 330  mean 82.50
  west   orders 4  total  75  mean 18.75
";
    assert_eq!(whole, expected);

    let (title, regions) = partial.split_once('\n').unwrap();
    assert!(title.contains("2 of 3 shards answered: c "), "{title}");
    assert!(title.contains("database file is missing"), "{title}");
    let expected = [
        "  east   orders 3  total 200  mean 66.67",
        "  north  orders 4  total 330  mean 82.50",
        "  west   orders 1  total  20  mean 20.00",
    ];
    assert_eq!(regions.lines().collect::<Vec<_>>(), expected);
}
