//! Whom the store trusts, and how it proves who it is.

use std::sync::Arc;

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use shardis_core::ConfigError;

/// It holds a private key, and so has no `Debug`.
#[derive(Clone, Default)]
pub(super) struct Tls {
    /// The public authorities, if `None`.
    roots: Option<RootCertStore>,
    identity: Option<(Vec<CertificateDer<'static>>, Arc<PrivateKeyDer<'static>>)>,
}

impl Tls {
    pub(super) fn trust(&mut self, pem: &[u8]) -> Result<(), ConfigError> {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(pem, "the root certificate")? {
            roots.add(certificate).map_err(unusable)?;
        }
        self.roots = Some(roots);
        Ok(())
    }

    pub(super) fn identify(&mut self, chain: &[u8], key: &[u8]) -> Result<(), ConfigError> {
        let chain = certificates(chain, "the client certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| not_pem("the client's key"))?;
        self.identity = Some((chain, Arc::new(key)));
        Ok(())
    }

    pub(super) fn config(&self) -> Result<ClientConfig, ConfigError> {
        // Named here, since the process may have no default provider and it is not ours to set one.
        // rustls would rather have aws-lc-rs, but the drivers already build ring.
        #[allow(deprecated)]
        let ring = rustls::crypto::ring::default_provider();
        let roots = self.roots.clone().unwrap_or_else(|| RootCertStore {
            roots: webpki_roots::TLS_SERVER_ROOTS.to_vec(),
        });
        let config = ClientConfig::builder_with_provider(ring.into())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_root_certificates(roots);
        match &self.identity {
            Some((chain, key)) => config
                .with_client_auth_cert(chain.clone(), key.clone_key())
                .map_err(unusable),
            None => Ok(config.with_no_client_auth()),
        }
    }
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        _ => Err(not_pem(what)),
    }
}

/// The parser's own error is left out, as it can quote a line of a key.
fn not_pem(what: &str) -> ConfigError {
    ConfigError::new(format!(
        "{what} must be the text of a PEM file, not its path"
    ))
}

fn unusable(error: rustls::Error) -> ConfigError {
    ConfigError::new(format!("cannot set up TLS for etcd: {error}"))
}
