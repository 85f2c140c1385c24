//! TLS settings of listeners and clients, read from PEM files when the config is loaded.

use std::sync::Arc;

use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme};

use crate::config::{At, ConfigError, Files};

/// On a listener, `cert` and `key` are its own, and `ca` makes it ask for client certificates.
/// On a client, `ca` replaces the system's roots, and `cert` and `key` identify the client.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    cert: Option<At<String>>,
    key: Option<At<String>>,
    pub ca: Option<At<String>>,
}

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

/// Dependencies link in two providers, so rustls must be told which to use.
fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

fn certificates(files: &Files, path: &At<String>) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let pem = files.read(path)?;
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| files.error(path, format!("{} holds no PEM certificate", path.get_ref())))
}

fn roots(files: &Files, ca: &At<String>) -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    certificates(files, ca)?.into_iter().try_for_each(|it| roots.add(it)).map_err(|why| files.error(ca, why))?;
    Ok(roots)
}

impl TlsConfig {
    fn identity(&self, files: &Files) -> Result<Option<Identity>, ConfigError> {
        match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => {
                let unreadable =
                    |_| files.error(key, format!("{} holds no unencrypted PEM private key", key.get_ref()));
                Ok(Some((
                    certificates(files, cert)?,
                    PrivateKeyDer::from_pem_slice(&files.read(key)?).map_err(unreadable)?,
                )))
            }
            (Some(alone), None) | (None, Some(alone)) => Err(files.error(alone, "tls needs both cert and key")),
            (None, None) => Ok(None),
        }
    }

    pub fn acceptor(this: &At<Self>, files: &Files) -> Result<TlsAcceptor, ConfigError> {
        let (chain, key) =
            this.get_ref().identity(files)?.ok_or_else(|| files.error(this, "a listener's tls needs cert and key"))?;
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|why| files.error(this, why))?;
        let builder = match &this.get_ref().ca {
            Some(ca) => {
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots(files, ca)?.into(), provider()).build();
                builder.with_client_cert_verifier(verifier.map_err(|why| files.error(ca, why))?)
            }
            None => builder.with_no_client_auth(),
        };
        let config = builder
            .with_single_cert(chain, key)
            .map_err(|why| files.error(this, format!("cert and key are unusable: {why}")))?;
        Ok(Arc::new(config).into())
    }

    pub fn client(this: &At<Self>, files: &Files) -> Result<ClientConfig, ConfigError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|why| files.error(this, why))?;
        let builder = builder.with_root_certificates(match &this.get_ref().ca {
            Some(ca) => roots(files, ca)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots
            }
        });
        match this.get_ref().identity(files)? {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain, key)
                .map_err(|why| files.error(this, format!("cert and key are unusable: {why}"))),
            None => Ok(builder.with_no_client_auth()),
        }
    }

    /// It encrypts but takes any certificate, as PostgreSQL's `sslmode` of `prefer` and `require` do.
    pub fn unverifying_client(this: &At<Self>, files: &Files) -> Result<ClientConfig, ConfigError> {
        let mut config = Self::client(this, files)?;
        config.dangerous().set_certificate_verifier(Arc::new(AnyServer(provider().signature_verification_algorithms)));
        Ok(config)
    }
}

#[derive(Debug)]
struct AnyServer(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, cert, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, cert, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
