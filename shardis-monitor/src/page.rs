//! The frame that the dashboard and the fleet grid share.

use std::hash::{BuildHasher, RandomState};

use axum::{
    http::header,
    response::{Html, IntoResponse, Response},
};

const STYLE: &str = include_str!("page.css");
const HELPERS: &str = include_str!("page.js");

/// A page that loads nothing, and may talk only to its own origin.
///
/// `script` runs as a module after `body` is parsed, with the functions of `page.js` in scope.
/// `body` may hold `<style>` elements, but no `style` attributes or inline handlers.
pub(crate) fn page(body: &'static str, script: &'static str) -> Response {
    // `RandomState` is keyed by the operating system, so its hashes cannot be foreseen.
    let [high, low] = [0, 1].map(|part| RandomState::new().hash_one(part));
    let nonce = format!("{high:016x}{low:016x}");
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let body = body.replace("<style>", &format!(r#"<style nonce="{nonce}">"#));
    let html = format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>shardis</title>
<link rel="icon" href="data:,">
<style nonce="{nonce}">{STYLE}</style>
</head>
<body>
{body}
<script nonce="{nonce}">{HELPERS}</script>
<script nonce="{nonce}" type="module">{script}</script>
</body>
</html>
"#
    );
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy.as_str()),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, Html(html)).into_response()
}
