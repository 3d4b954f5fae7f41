//! Headless Chromium, driven through chromedriver.

use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::sandbox::Sandbox;
use crate::wait::PATIENCE;
use crate::{Port, eventually, process, program};

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
];

/// Chromium's helpers end by themselves once it is dead, but may write to the folder until then.
const AWAIT_HELPERS: &str =
    r#"n=100; while [ $((n -= 1)) -gt 0 ] && pgrep -f "$PWD/"; do sleep 0.05; done"#;

/// A browser with one tab, 1,280 by 800 pixels. It is gone once it is dropped or the test dies.
#[derive(Debug)]
pub struct Browser {
    driver: Option<Child>,
    session: String,
    port: Port,
    sandbox: Sandbox,
}

impl Browser {
    /// Starts one with an empty profile.
    pub async fn start() -> Self {
        let (sandbox, port) = (Sandbox::new(None, AWAIT_HELPERS), Port::reserve());
        let folder = sandbox.folder().display().to_string();
        let chromium = program::find("chromium", []).display().to_string();
        let command = [
            format!("HOME={folder}"),
            format!("TMPDIR={folder}"),
            program::find("chromedriver", []).display().to_string(),
            format!("--port={}", port.number()),
        ];
        let mut browser = Self {
            driver: Some(sandbox.spawn(&program::find("env", []), &command)),
            session: String::new(),
            port,
            sandbox,
        };
        eventually("chromedriver listens", async || {
            browser.connect().await.is_ok()
        })
        .await;

        let mut flags = FLAGS.map(quote).to_vec();
        flags.push(quote(&format!("--user-data-dir={folder}/profile")));
        if rustix::process::geteuid().is_root() {
            flags.push(quote("--no-sandbox"));
        }
        let (binary, flags) = (quote(&chromium), flags.join(","));
        let options = format!(r#"{{"goog:chromeOptions":{{"binary":{binary},"args":[{flags}]}}}}"#);
        let wishes = format!(r#"{{"capabilities":{{"alwaysMatch":{options}}}}}"#);
        let answer = browser.post("/session", &wishes).await;
        browser.session = format!("/session/{}", field(&answer, "sessionId"));
        browser.resize(1280, 800).await;
        browser
    }

    /// Goes to `url`, and waits until it has loaded.
    pub async fn open(&self, url: impl AsRef<str>) {
        let body = format!(r#"{{"url":{}}}"#, quote(url.as_ref()));
        self.post(&format!("{}/url", self.session), &body).await;
    }

    /// The value of a JavaScript expression, awaited: a string as it is, and all else as JSON.
    ///
    /// # Panics
    ///
    /// If it throws.
    pub async fn eval(&self, js: impl AsRef<str>) -> String {
        let js = js.as_ref().trim().trim_end_matches(';');
        // Percent-encoded, the answer needs no JSON parser.
        let expression = quote(&format!(
            "Promise.resolve(({js})).then(v => \
             encodeURIComponent(typeof v === 'string' ? v : JSON.stringify(v)))"
        ));
        let params = format!(r#"{{"expression":{expression},"awaitPromise":true}}"#);
        let answer = self.devtools("Runtime.evaluate", &params).await;
        assert!(!answer.contains(r#""exceptionDetails""#), "{js}: {answer}");
        percent_decode(field(&answer, "value"))
    }

    /// Sets the size of the page, in pixels.
    pub async fn resize(&self, width: u32, height: u32) {
        let params = format!(
            r#"{{"width":{width},"height":{height},"deviceScaleFactor":1,"mobile":false}}"#
        );
        self.devtools("Emulation.setDeviceMetricsOverride", &params)
            .await;
    }

    /// Asks pages for their dark colours from now on.
    pub async fn prefer_dark(&self) {
        let params = r#"{"features":[{"name":"prefers-color-scheme","value":"dark"}]}"#;
        self.devtools("Emulation.setEmulatedMedia", params).await;
    }

    /// Saves what is in view as a PNG file.
    pub async fn screenshot(&self, path: impl AsRef<Path>) {
        let answer = self.devtools("Page.captureScreenshot", "{}").await;
        let mut decoder = Command::new(program::find("base64", []))
            .arg("-d")
            .stdin(Stdio::piped())
            .stdout(File::create(path).expect("create the screenshot"))
            .spawn()
            .expect("start base64");
        let input = decoder.stdin.as_mut().expect("base64's input");
        let written = input.write_all(field(&answer, "data").as_bytes());
        assert!(decoder.wait().expect("wait for base64").success() && written.is_ok());
    }

    async fn devtools(&self, command: &str, params: &str) -> String {
        let body = format!(r#"{{"cmd":"{command}","params":{params}}}"#);
        self.post(&format!("{}/goog/cdp/execute", self.session), &body)
            .await
    }

    async fn connect(&self) -> std::io::Result<TcpStream> {
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number())).await
    }

    async fn post(&self, path: &str, body: &str) -> String {
        let exchange = async {
            let mut stream = BufReader::new(self.connect().await?);
            let request = format!(
                "POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(request.as_bytes()).await?;
            let mut head = String::new();
            while stream.read_line(&mut head).await? > "\r\n".len() {}
            let head = head.to_ascii_lowercase();
            let length = head
                .lines()
                .find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
            let mut answer = String::new();
            let mut rest = stream.take(length.unwrap_or(0));
            rest.read_to_string(&mut answer).await?;
            std::io::Result::Ok((head, answer))
        };
        match tokio::time::timeout(PATIENCE, exchange).await {
            Ok(Ok((head, answer))) if head.starts_with("http/1.1 200") => answer,
            other => panic!("{path} {body}: {other:?}\n{}", self.sandbox.log()),
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if let Some(driver) = self.driver.take() {
            process::kill(driver);
            self.sandbox.forget();
        }
    }
}

/// `text` as a JSON string.
fn quote(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' | '\0'..' ' => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// The first string called `name` in `json`. It must hold no escapes.
fn field<'a>(json: &'a str, name: &str) -> &'a str {
    json.split_once(&format!(r#""{name}":""#))
        .and_then(|(_, rest)| rest.split('"').next())
        .unwrap_or_else(|| panic!("no `{name}` in {json}"))
}

fn percent_decode(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        let (hex, plain) = part.split_at(2);
        bytes.push(u8::from_str_radix(hex, 16).expect("two hex digits"));
        bytes.extend(plain.bytes());
    }
    String::from_utf8(bytes).expect("UTF-8")
}
