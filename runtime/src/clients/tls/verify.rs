//! Decides whether to trust a peer's certificate.
//!
//! A certificate is trusted if it chains to a root by the rules of the web, or if it is pinned: the
//! `ca` file holds that very certificate. Either way, the peer must prove that it has the key.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::WebPkiSupportedAlgorithms;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore, SignatureScheme,
};
use x509_cert::der::oid::db::rfc5280::{ID_CE_SUBJECT_ALT_NAME, ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage};
use x509_cert::{TbsCertificate, Version};

use super::certificate;

/// The certificates that a peer's certificate is checked against.
#[derive(Debug)]
pub struct Trust {
    pub roots: Arc<RootCertStore>,
    /// The certificates in the `ca` file. A peer may show one of them as its own.
    pub pinned: Vec<CertificateDer<'static>>,
}

/// Whose certificate is being verified.
#[derive(Clone, Copy)]
enum Peer<'a> {
    /// A server, with the host name or IP address that we connected to.
    Server(&'a ServerName<'a>),
    Client,
}

impl Peer<'_> {
    fn role(self) -> &'static str {
        match self {
            Self::Server(_) => "server",
            Self::Client => "client",
        }
    }

    /// The extension that a good certificate of this peer has, as `openssl` writes it.
    fn needed_extension(self) -> String {
        match self {
            Self::Server(name @ ServerName::IpAddress(_)) => format!("subjectAltName=IP:{}", name.to_str()),
            Self::Server(name) => format!("subjectAltName=DNS:{}", name.to_str()),
            Self::Client => "extendedKeyUsage=clientAuth".to_owned(),
        }
    }
}

/// Why a certificate is refused, and how to mend that.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Advice(String);

fn has_alt_names(fields: &TbsCertificate) -> bool {
    fields.extensions.iter().flatten().any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME)
}

fn is_marked_as_ca(fields: &TbsCertificate) -> bool {
    match fields.get::<BasicConstraints>() {
        Ok(Some((_is_critical, constraints))) => constraints.ca,
        Ok(None) | Err(_) => false,
    }
}

fn verify_dates(fields: &TbsCertificate, now: UnixTime) -> Result<(), Error> {
    let not_before = UnixTime::since_unix_epoch(fields.validity.not_before.to_unix_duration());
    if now < not_before {
        return Err(CertificateError::NotValidYetContext { time: now, not_before }.into());
    }
    let not_after = UnixTime::since_unix_epoch(fields.validity.not_after.to_unix_duration());
    if now > not_after {
        return Err(CertificateError::ExpiredContext { time: now, not_after }.into());
    }
    Ok(())
}

/// A certificate that lists no purposes may serve for any.
fn verify_purpose(fields: &TbsCertificate, peer: Peer<'_>) -> Result<(), Error> {
    let purpose = match peer {
        Peer::Server(_) => ID_KP_SERVER_AUTH,
        Peer::Client => ID_KP_CLIENT_AUTH,
    };
    let extension = fields.get::<ExtendedKeyUsage>().map_err(|_| CertificateError::BadEncoding)?;
    if let Some((_is_critical, ExtendedKeyUsage(purposes))) = extension
        && !purposes.contains(&purpose)
    {
        return Err(CertificateError::InvalidPurpose.into());
    }
    Ok(())
}

/// A pinned certificate needs no issuer and no extensions. It is still held to the limits that it
/// states: its dates, and its purposes and host names if it lists any.
fn verify_pinned(leaf: &CertificateDer<'_>, peer: Peer<'_>, now: UnixTime) -> Result<(), Error> {
    let fields = certificate::fields(leaf)?;
    verify_dates(&fields, now)?;
    verify_purpose(&fields, peer)?;
    match peer {
        Peer::Server(name) if has_alt_names(&fields) => verify_server_name(&ParsedCertificate::try_from(leaf)?, name),
        Peer::Server(_) | Peer::Client => Ok(()),
    }
}

/// Says what keeps a certificate from chaining to any root, if it is one of the usual mistakes.
fn flaw(fields: &TbsCertificate, peer: Peer<'_>) -> Option<&'static str> {
    if fields.version != Version::V3 {
        Some("is X.509 version 1")
    } else if fields.issuer == fields.subject {
        Some("is self-signed")
    } else if is_marked_as_ca(fields) {
        Some("is marked CA:TRUE")
    } else if matches!(peer, Peer::Server(_)) && !has_alt_names(fields) {
        Some("has no subjectAltName")
    } else {
        None
    }
}

/// Says what to do about a certificate that did not chain to a root, where rustls gives only a code.
fn with_advice(error: Error, leaf: &CertificateDer<'_>, peer: Peer<'_>) -> Error {
    let Ok(fields) = certificate::fields(leaf) else { return error };
    let role = peer.role();
    let extension = peer.needed_extension();
    let certificate = format!("the {role}'s certificate ({})", fields.subject);
    let advice = if let Some(flaw) = flaw(&fields, peer) {
        format!(
            "{certificate} {flaw}. To trust it as it is, put a copy of it in the file that tls.ca names. \
             Or have your CA make a good one: echo {extension} > {role}.ext; openssl x509 -req -in {role}.csr \
             -CA ca.crt -CAkey ca.key -days 365 -extfile {role}.ext -out {role}.crt"
        )
    } else if matches!(error, Error::InvalidCertificate(CertificateError::UnknownIssuer)) {
        format!(
            "{certificate} has an unknown issuer ({}). To trust that CA, put its certificate in the file that \
             tls.ca names",
            fields.issuer
        )
    } else {
        return error;
    };
    Error::Other(OtherError(Arc::new(Advice(advice))))
}

/// Accepts a certificate that did not chain to a root only if it is pinned. `chain_error` says why it did not chain.
fn fall_back_to_pinned(
    chain_error: Error,
    pinned: &[CertificateDer<'_>],
    leaf: &CertificateDer<'_>,
    peer: Peer<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    if pinned.iter().any(|it| it.as_ref() == leaf.as_ref()) {
        verify_pinned(leaf, peer, now)
    } else {
        Err(with_advice(chain_error, leaf, peer))
    }
}

/// Verifies the certificate of a server that the gateway connects to.
#[derive(Debug)]
pub struct ServerVerifier {
    /// With `None`, any certificate is accepted.
    pub trust: Option<Trust>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(Trust { roots, pinned }) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let by_chain = ParsedCertificate::try_from(leaf).and_then(|parsed| {
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)?;
            verify_server_name(&parsed, name)
        });
        if let Err(error) = by_chain {
            fall_back_to_pinned(error, pinned, leaf, Peer::Server(name), now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        certificate::verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        certificate::verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Verifies the certificates of a listener's clients, and turns away a client that shows none.
#[derive(Debug)]
pub struct ClientVerifier {
    pub by_chain: Arc<dyn ClientCertVerifier>,
    pub pinned: Vec<CertificateDer<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.by_chain.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if let Err(error) = self.by_chain.verify_client_cert(leaf, intermediates, now) {
            fall_back_to_pinned(error, &self.pinned, leaf, Peer::Client, now)?;
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        certificate::verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        certificate::verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
