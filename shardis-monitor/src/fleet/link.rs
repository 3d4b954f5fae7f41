//! Carrying one snapshot to the hub.

use std::{error::Error, iter, net::IpAddr, sync::Arc};

use reqwest::{Client, StatusCode, Url, redirect};
use rustls::{ClientConfig, RootCertStore};
use shardis_core::{ConfigError, text};

use super::snapshot::{Receipt, Snapshot};
use crate::token::Token;

/// How much of an answer is read.
const LONGEST_ANSWER: usize = 4096;

/// Why a report was not delivered, coarsely enough that a lasting trouble stays the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trouble {
    NoAnswer,
    Refused(StatusCode),
    Ignored,
}

#[derive(Debug, Clone)]
pub(super) struct Link {
    client: Client,
    url: Url,
    token: Token,
}

impl Link {
    pub(super) fn new(hub_url: &str, token: Token) -> Result<Self, ConfigError> {
        let url = reports_url(hub_url)?;
        let mut client = Client::builder()
            .tls_backend_preconfigured(tls()?)
            .redirect(redirect::Policy::none());
        if is_loopback(&url) {
            client = client.no_proxy();
        }
        let client = client.build().map_err(|error| {
            ConfigError::new(format!("cannot make an HTTP client: {}", root(&error)))
        })?;
        Ok(Self { client, url, token })
    }

    pub(super) async fn deliver(&self, snapshot: &Snapshot) -> Result<(), (Trouble, String)> {
        let (status, body) = self
            .exchange(snapshot)
            .await
            .map_err(|error| (Trouble::NoAnswer, root(&error.without_url())))?;
        match serde_json::from_slice(&body) {
            Ok(Receipt { accepted: true }) if status.is_success() => Ok(()),
            Ok(Receipt { accepted: false }) if status.is_success() => Err((
                Trouble::Ignored,
                "the hub has a newer one; does another process use this instance name?".into(),
            )),
            _ => {
                // Whatever answers there may quote the request's headers.
                let said = String::from_utf8_lossy(&body).replace(self.token.expose(), "***");
                let why = text::cause(&format!("the answer was {status} {said}"));
                Err((Trouble::Refused(status), why))
            }
        }
    }

    async fn exchange(&self, snapshot: &Snapshot) -> reqwest::Result<(StatusCode, Vec<u8>)> {
        let request = self.client.post(self.url.clone()).json(snapshot);
        let mut response = request.bearer_auth(self.token.expose()).send().await?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            if body.len() + chunk.len() > LONGEST_ANSWER {
                // Keep none of it: a cut could leave half of a quoted token.
                return Ok((response.status(), Vec::new()));
            }
            body.extend_from_slice(&chunk);
        }
        Ok((response.status(), body))
    }
}

/// No error quotes the URL, which may be a token given in the wrong place.
fn reports_url(hub_url: &str) -> Result<Url, ConfigError> {
    let mut url = Url::parse(hub_url)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| ConfigError::new("the hub URL must be like https://hub.example/fleet"))?;
    let extras = [url.password(), url.query(), url.fragment()];
    if !url.username().is_empty() || extras.iter().any(Option::is_some) {
        return Err(ConfigError::new(
            "the hub URL must have no user, password, query or fragment",
        ));
    }
    url.set_path(&format!("{}/reports", url.path().trim_end_matches('/')));
    Ok(url)
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Names its own provider, so that it neither needs nor sets the process's default.
fn tls() -> Result<ClientConfig, ConfigError> {
    let roots = RootCertStore::from_iter(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    // rustls prefers aws-lc-rs, but ring is the provider that every store here builds with.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| ConfigError::new(format!("cannot set up TLS: {error}")))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// The innermost cause: the outer ones only say that a request failed.
fn root(error: &(dyn Error + 'static)) -> String {
    let causes = iter::successors(Some(error), |&error| error.source());
    text::cause(&causes.last().unwrap_or(error).to_string())
}
