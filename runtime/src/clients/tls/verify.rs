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

#[derive(Debug)]
pub struct Trust {
    pub roots: Arc<RootCertStore>,
    pub pinned: Vec<CertificateDer<'static>>,
}

#[derive(Clone, Copy)]
enum Peer<'a> {
    /// With the name that we called it by.
    Server(&'a ServerName<'a>),
    Client,
}

/// Why a certificate is refused, and how to mend that.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Advice(String);

fn has_alt_names(fields: &TbsCertificate) -> bool {
    fields.extensions.iter().flatten().any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME)
}

/// A pinned certificate needs no issuer and no extensions. It is still held to the limits that it
/// states: its dates, and its purposes and host names if it lists any.
fn verify_pinned(leaf: &CertificateDer<'_>, peer: Peer<'_>, now: UnixTime) -> Result<(), Error> {
    let fields = certificate::fields(leaf)?;
    let not_before = UnixTime::since_unix_epoch(fields.validity.not_before.to_unix_duration());
    if now < not_before {
        return Err(CertificateError::NotValidYetContext { time: now, not_before }.into());
    }
    let not_after = UnixTime::since_unix_epoch(fields.validity.not_after.to_unix_duration());
    if now > not_after {
        return Err(CertificateError::ExpiredContext { time: now, not_after }.into());
    }

    let purpose = match peer {
        Peer::Server(_) => ID_KP_SERVER_AUTH,
        Peer::Client => ID_KP_CLIENT_AUTH,
    };
    let purposes = fields.get::<ExtendedKeyUsage>().map_err(|_| CertificateError::BadEncoding)?;
    if purposes.is_some_and(|(_, listed)| !listed.0.contains(&purpose)) {
        return Err(CertificateError::InvalidPurpose.into());
    }
    match peer {
        Peer::Server(name) if has_alt_names(&fields) => verify_server_name(&ParsedCertificate::try_from(leaf)?, name),
        Peer::Server(_) | Peer::Client => Ok(()),
    }
}

/// What keeps a certificate from chaining to any root, if it is one of the usual mistakes.
fn flaw(fields: &TbsCertificate, peer: Peer<'_>) -> Option<&'static str> {
    if fields.version != Version::V3 {
        Some("is X.509 version 1")
    } else if fields.issuer == fields.subject {
        Some("is self-signed")
    } else if matches!(fields.get::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca) {
        Some("is marked CA:TRUE")
    } else if matches!(peer, Peer::Server(_)) && !has_alt_names(fields) {
        Some("has no subjectAltName")
    } else {
        None
    }
}

/// Says what to do about a certificate that did not chain to a root, where rustls gives only a code.
fn explain(error: Error, leaf: &CertificateDer<'_>, peer: Peer<'_>) -> Error {
    let Ok(fields) = certificate::fields(leaf) else { return error };
    let (whose, extension) = match peer {
        Peer::Server(name @ ServerName::IpAddress(_)) => ("server", format!("subjectAltName=IP:{}", name.to_str())),
        Peer::Server(name) => ("server", format!("subjectAltName=DNS:{}", name.to_str())),
        Peer::Client => ("client", "extendedKeyUsage=clientAuth".to_owned()),
    };
    let certificate = format!("the {whose}'s certificate ({})", fields.subject);
    let advice = match (flaw(&fields, peer), &error) {
        (Some(flaw), _) => format!(
            "{certificate} {flaw}. To trust it as it is, put a copy of it in the file that tls.ca names. \
             Or have your CA make a good one: echo {extension} > {whose}.ext; openssl x509 -req -in {whose}.csr \
             -CA ca.crt -CAkey ca.key -days 365 -extfile {whose}.ext -out {whose}.crt"
        ),
        (None, Error::InvalidCertificate(CertificateError::UnknownIssuer)) => format!(
            "{certificate} has an unknown issuer ({}). To trust that CA, put its certificate in the file that \
             tls.ca names",
            fields.issuer
        ),
        (None, _) => return error,
    };
    Error::Other(OtherError(Arc::new(Advice(advice))))
}

/// Settles the fate of a certificate that did not chain to a root.
fn pinned_or_refused(
    error: Error,
    pinned: &[CertificateDer<'_>],
    leaf: &CertificateDer<'_>,
    peer: Peer<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    if pinned.iter().any(|it| it.as_ref() == leaf.as_ref()) {
        verify_pinned(leaf, peer, now)
    } else {
        Err(explain(error, leaf, peer))
    }
}

#[derive(Debug)]
pub struct ServerVerifier {
    /// `None` takes any certificate.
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
        if let Some(Trust { roots, pinned }) = &self.trust {
            let by_chain = ParsedCertificate::try_from(leaf).and_then(|parsed| {
                verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)?;
                verify_server_name(&parsed, name)
            });
            by_chain.or_else(|error| pinned_or_refused(error, pinned, leaf, Peer::Server(name), now))?;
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

/// It turns away a client that shows no certificate.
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
            pinned_or_refused(error, &self.pinned, leaf, Peer::Client, now)?;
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
