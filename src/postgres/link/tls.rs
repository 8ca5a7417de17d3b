//! The built-in TLS connector. Its files are read for each new connection, so that certificates can rotate.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, ClientConfig, version};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::verify::Verifier;
use crate::Error;
use crate::postgres::conninfo::{Roots, Tls};
use crate::postgres::errors::chain;
use crate::rules::conninfo::{SslMode, files};

fn bad_file(keyword: &str, path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::config(format!("{keyword} {}: {problem}", path.display()))
}

fn read_pem<T: PemObject>(keyword: &str, path: &Path, what: &str) -> Result<Vec<T>, Error> {
    let text = files::read(path).map_err(|error| bad_file(keyword, path, error))?;
    // The parser's own error can quote a line, which in a key file is a secret.
    let items =
        T::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| bad_file(keyword, path, format_args!("it does not hold {what} in PEM form")))
}

fn system_roots() -> Vec<CertificateDer<'static>> {
    static ROOTS: OnceLock<Vec<CertificateDer<'static>>> = OnceLock::new();
    ROOTS.get_or_init(|| rustls_native_certs::load_native_certs().certs).clone()
}

/// Whether `error` says that the server's certificate was not accepted, or that the two sides have no cipher in common.
pub(super) fn is_refusal(error: &Error) -> bool {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    let mut causes =
        chain(error).filter_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref());
    causes.any(|cause| {
        matches!(cause, InvalidCertificate(_) | AlertReceived(AlertDescription::HandshakeFailure))
    })
}

pub(super) fn connector(tls: &Tls) -> Result<MakeRustlsConnect, Error> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with `cc` alone")]
    let provider = CryptoProvider::get_default()
        .cloned()
        .unwrap_or_else(|| Arc::new(rustls::crypto::ring::default_provider()));
    // As in libpq, a root certificate is used whenever there is one, whatever the mode.
    let roots = match &tls.roots {
        Some(Roots::File(path)) => Some(read_pem("sslrootcert", path, "a certificate")?),
        Some(Roots::System) => Some(system_roots()),
        None if tls.mode <= SslMode::Require => None,
        None => {
            return Err(Error::config(
                "sslmode asks for verification, but there is no root certificate; give sslrootcert a file, or \
                 `system`, or put one in ~/.postgresql/root.crt",
            ));
        }
    };
    let revocations =
        tls.revocations.as_ref().map(|path| read_pem("sslcrl", path, "a revocation list")).transpose()?;
    let verifier =
        Verifier::new(&provider, roots, revocations.unwrap_or_default(), tls.mode == SslMode::VerifyFull)?;

    let versions = [(&version::TLS12, tls.no_tls12), (&version::TLS13, tls.no_tls13)];
    let versions: Vec<_> =
        versions.into_iter().filter_map(|(version, off)| (!off).then_some(version)).collect();
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .map_err(|_| Error::config("ssl_min_protocol_version is above ssl_max_protocol_version, or the rustls provider has neither"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &tls.identity {
        Some((certificate, key_file)) => {
            let chain = read_pem("sslcert", certificate, "a certificate")?;
            let key = read_pem::<PrivateKeyDer>("sslkey", key_file, "an unencrypted private key")?.remove(0);
            let key = provider
                .key_provider
                .load_private_key(key)
                .map_err(|error| bad_file("sslkey", key_file, error))?;
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key))))
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    config.enable_sni = !tls.no_sni;
    Ok(MakeRustlsConnect::new(config))
}
