//! TLS settings of listeners and clients, read from PEM files when the config is loaded.

mod certificate;
mod verify;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use verify::{ClientVerifier, ServerVerifier, Trust};

use crate::config::{At, ConfigError, Files};

/// The certificates of a listener or a client. Each value is the path of a PEM file.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "TLS")]
pub struct TlsConfig {
    /// The certificate chain that the gateway shows, as a listener or as a client.
    pub cert: Option<At<String>>,
    /// The private key that belongs to `cert`.
    pub key: Option<At<String>>,
    /// The certificate authority to trust. A listener then requires a client certificate from it, and a client trusts
    /// it in place of the system's root certificates. The file may also hold the peer's own certificate.
    pub ca: Option<At<String>>,
}

/// The one crypto provider of every rustls connection.
///
/// It is aws-lc, because ring cannot use P-521 keys, or RSA keys of more than 4,096 bits.
fn provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default().cloned().unwrap_or_else(|| aws_lc_rs::default_provider().into())
}

/// Makes libraries that set up TLS themselves use our provider too. The HTTP client would otherwise use ring.
pub fn install_provider() {
    // The call fails only if a provider is installed already.
    _ = aws_lc_rs::default_provider().install_default();
}

fn certificates(files: &Files, path: &At<String>) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let pem = files.read(path)?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(files.error(path, format!("{} holds no PEM certificate", path.get_ref()))),
    }
}

fn trust_in_file(files: &Files, ca: &At<String>) -> Result<Trust, ConfigError> {
    let pinned = certificates(files, ca)?;
    let mut roots = RootCertStore::empty();
    for certificate in &pinned {
        roots.add(certificate.clone()).map_err(|why| files.error(ca, why))?;
    }
    Ok(Trust { roots: roots.into(), pinned })
}

fn trust_in_system() -> Trust {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Trust { roots: roots.into(), pinned: Vec::new() }
}

impl TlsConfig {
    /// The certificate that we show. It may be of any X.509 version, since it is the peer that judges it.
    fn identity(tls: &At<Self>, files: &Files) -> Result<Option<Arc<SingleCertAndKey>>, ConfigError> {
        let (cert, key) = match (&tls.get_ref().cert, &tls.get_ref().key) {
            (Some(cert), Some(key)) => (cert, key),
            (Some(alone), None) | (None, Some(alone)) => return Err(files.error(alone, "tls needs both cert and key")),
            (None, None) => return Ok(None),
        };
        let chain = certificates(files, cert)?;
        let private_key = PrivateKeyDer::from_pem_slice(&files.read(key)?)
            .map_err(|_| files.error(key, format!("{} holds no unencrypted PEM private key", key.get_ref())))?;

        let unusable = |why| files.error(tls, format!("cert and key are unusable: {why}"));
        let signing_key = provider().key_provider.load_private_key(private_key).map_err(unusable)?;
        let certified_key = certificate::public_key(&chain[0]).map_err(unusable)?;
        if signing_key.public_key().is_some_and(|public_key| public_key != certified_key) {
            let why = format!("{} is not the key of the first certificate in {}", key.get_ref(), cert.get_ref());
            return Err(files.error(tls, format!("cert and key are unusable: {why}")));
        }
        Ok(Some(Arc::new(CertifiedKey::new(chain, signing_key).into())))
    }

    /// The settings of a listener. With `ca`, it demands client certificates.
    pub fn acceptor(tls: &At<Self>, files: &Files) -> Result<TlsAcceptor, ConfigError> {
        let identity =
            Self::identity(tls, files)?.ok_or_else(|| files.error(tls, "a listener's tls needs cert and key"))?;
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|why| files.error(tls, why))?;
        let builder = match &tls.get_ref().ca {
            Some(ca) => {
                let Trust { roots, pinned } = trust_in_file(files, ca)?;
                let by_chain = WebPkiClientVerifier::builder_with_provider(roots, provider())
                    .build()
                    .map_err(|why| files.error(ca, why))?;
                let algorithms = provider().signature_verification_algorithms;
                builder.with_client_cert_verifier(Arc::new(ClientVerifier { by_chain, pinned, algorithms }))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Arc::new(builder.with_cert_resolver(identity)).into())
    }

    /// A client that checks the server's certificate against `ca`, or else against the system's roots.
    pub fn client(tls: &At<Self>, files: &Files) -> Result<ClientConfig, ConfigError> {
        let trust = match &tls.get_ref().ca {
            Some(ca) => trust_in_file(files, ca)?,
            None => trust_in_system(),
        };
        Self::client_with(tls, files, Some(trust))
    }

    /// A client that encrypts but takes any certificate, as PostgreSQL's `sslmode` of `prefer` and `require` do.
    pub fn unverifying_client(tls: &At<Self>, files: &Files) -> Result<ClientConfig, ConfigError> {
        Self::client_with(tls, files, None)
    }

    fn client_with(tls: &At<Self>, files: &Files, trust: Option<Trust>) -> Result<ClientConfig, ConfigError> {
        let verifier = ServerVerifier { trust, algorithms: provider().signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|why| files.error(tls, why))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        Ok(match Self::identity(tls, files)? {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        })
    }
}
