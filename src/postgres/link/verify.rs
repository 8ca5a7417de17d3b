//! Checks a server's certificate as far as `sslmode` asks, with libpq's rules where they differ from the web's.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::der::oid::db::{rfc4519::CN, rfc5280::ID_CE_SUBJECT_ALT_NAME};
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, TbsCertificate};

use crate::Error;

type Verdict<T> = Result<T, rustls::Error>;

#[derive(Debug)]
struct Trust {
    chains: Arc<WebPkiServerVerifier>,
    /// The roots that a server may present as its own certificate. It is empty if there is a revocation list.
    pinned: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` takes any certificate. The server must still prove that it has the key.
    trust: Option<Trust>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(
        provider: &Arc<CryptoProvider>,
        roots: Option<Vec<CertificateDer<'static>>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
        checks_name: bool,
    ) -> Result<Self, Error> {
        let trust = roots.map(|roots| {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            let pinned = if revocations.is_empty() { roots } else { Vec::new() };
            let builder = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
            builder
                .with_crls(revocations)
                .enforce_revocation_expiration()
                .build()
                .map(|chains| Trust { chains, pinned })
        });
        let trust = trust
            .transpose()
            .map_err(|error| Error::config(format!("sslrootcert or sslcrl is unusable: {error}")))?;
        Ok(Self { trust, checks_name, algorithms: provider.signature_verification_algorithms })
    }
}

/// Parses a certificate. Unlike webpki's parser, this takes the version 1 certificates that `openssl x509 -req` makes.
fn parse(certificate: &CertificateDer<'_>) -> Verdict<TbsCertificate> {
    Ok(Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?.tbs_certificate)
}

fn check_dates(certificate: &TbsCertificate, now: UnixTime) -> Verdict<()> {
    if now.as_secs() < certificate.validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > certificate.validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

/// A certificate without alternative names is matched by its common name.
fn check_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> Verdict<()> {
    let fields = parse(certificate)?;
    if fields.extensions.iter().flatten().any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME) {
        return rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, host);
    }
    let common = fields.subject.0.iter().flat_map(|part| part.0.iter()).find(|attribute| attribute.oid == CN);
    let (common, host) = (common.map_or(&[][..], |attribute| attribute.value.value()), host.to_str());
    let matches = match common.strip_prefix(b"*.") {
        Some(domain) => {
            host.split_once('.').is_some_and(|(_, rest)| rest.as_bytes().eq_ignore_ascii_case(domain))
        }
        None => host.as_bytes().eq_ignore_ascii_case(common),
    };
    if matches { Ok(()) } else { Err(CertificateError::NotValidForName.into()) }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        if trust.pinned.contains(certificate) {
            check_dates(&parse(certificate)?, now)?;
        } else {
            // This checks the name last, so an error about the name means that the chain is sound.
            match trust.chains.verify_server_cert(certificate, intermediates, host, ocsp, now) {
                Ok(_)
                | Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
                }
                Err(error) => return Err(error),
            }
        }
        if self.checks_name {
            check_name(certificate, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        rustls::crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let key = parse(certificate)?
            .subject_public_key_info
            .to_der()
            .map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
