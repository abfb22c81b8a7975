//! TLS for a client: its certificates, and why a handshake failed, in plain words.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{AlertDescription, CertificateError, ClientConfig, RootCertStore};

use crate::error::{Error, Result};
use crate::text;

#[derive(Clone)]
pub(crate) struct CertificateFiles {
    /// The certificate authority to trust. If None, the system's authorities are trusted.
    pub ca: Option<PathBuf>,
    /// The client's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

fn unusable_file_error(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::input(format!("cannot use {} for TLS: {cause}", path.display()))
}

/// Returns a file's bytes, and its text without the indentation and line ends that editors and mail programs add.
pub(crate) fn read_pem_file(path: &Path) -> Result<(Vec<u8>, String)> {
    let bytes = std::fs::read(path).map_err(|error| unusable_file_error(path, error))?;
    let text = text::decode(&bytes, None).text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    Ok((bytes, text))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let (bytes, text) = read_pem_file(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        // Windows exports DER unless told otherwise.
        Ok(_) if matches!(bytes[..], [0x30, 0x81 | 0x82, ..]) => Ok(vec![bytes.into()]),
        Ok(_) => Err(unusable_file_error(
            path,
            "it holds no certificate, which would start with -----BEGIN CERTIFICATE-----",
        )),
        Err(_) => Err(unusable_file_error(path, "a certificate in it is damaged or cut off")),
    }
}

/// Returns the certificates of a file as clean PEM, whether they were saved as PEM or DER.
pub(crate) fn certificates_as_pem(path: &Path) -> Result<String> {
    let pem =
        |der| format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(der));
    Ok(read_certificates(path)?.into_iter().map(pem).collect())
}

impl CertificateFiles {
    /// Builds the TLS configuration. The files are read again each time, so that a renewed certificate needs no
    /// restart.
    pub fn client_config(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        match &self.ca {
            Some(path) => {
                if roots.add_parsable_certificates(read_certificates(path)?).0 == 0 {
                    return Err(unusable_file_error(path, "it holds no valid certificate"));
                }
            }
            None => drop(roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)),
        }
        #[allow(deprecated, reason = "it lacks only post-quantum key exchange, and sqlx uses it too")]
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let builder =
            builder.with_safe_default_protocol_versions().map_err(Error::failure)?.with_root_certificates(roots);
        let Some((certificate, key_path)) = &self.identity else { return Ok(Arc::new(builder.with_no_client_auth())) };
        let key = PrivateKeyDer::from_pem_slice(read_pem_file(key_path)?.1.as_bytes()).map_err(|_| {
            unusable_file_error(key_path, "it holds no private key in PEM format that is free of a passphrase")
        })?;
        builder.with_client_auth_cert(read_certificates(certificate)?, key).map(Arc::new).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                unusable_file_error(key_path, format!("it is not the key of {}", certificate.display()))
            }
            rustls::Error::InvalidCertificate(_) => unusable_file_error(
                certificate,
                "it is no X.509 certificate of version 3; OpenSSL makes one only if it is given an extension",
            ),
            error => unusable_file_error(key_path, error),
        })
    }
}

/// Explains a TLS error in plain words, or returns None for any other error. `ca_setting` names the setting for the
/// certificate authority.
pub(crate) fn explain_handshake_error(error: &io::Error, ca_setting: &str) -> Option<String> {
    use CertificateError::*;
    let of_server = |fault: &str| format!("its certificate {fault}");
    Some(match error.get_ref()?.downcast_ref::<rustls::Error>()? {
        rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature) => of_server(&format!(
            "is not signed by an authority that Tailback trusts; name the right one with {ca_setting}"
        )),
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            of_server("is for another host; the URL's host must be among its subject alternative names")
        }
        rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => of_server("has expired"),
        rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            of_server("is not valid yet; check this machine's clock")
        }
        rustls::Error::InvalidCertificate(_) => {
            of_server("cannot be used; it must be of X.509 version 3, for a server, and not an authority's own")
        }
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "it asks for a client certificate, and none is set".to_owned()
        }
        rustls::Error::AlertReceived(AlertDescription::HandshakeFailure | AlertDescription::ProtocolVersion) => {
            "it refused the TLS handshake; it may want a client certificate, or a TLS older than 1.2".to_owned()
        }
        rustls::Error::AlertReceived(alert) => format!("it refused Tailback's client certificate ({alert:?})"),
        rustls::Error::InvalidMessage(_) => "it does not speak TLS on this port".to_owned(),
        error => format!("TLS failed: {error}"),
    })
}
