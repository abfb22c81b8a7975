//! Passwords and tokens: where they come from, and keeping them out of sight.

use std::fmt;
use std::path::{Path, PathBuf};

use subtle::ConstantTimeEq;

use crate::error::{Error, Result};
use crate::text;

pub(crate) const MQTT_USERNAME_VAR: &str = "TAILBACK_MQTT_USERNAME";
pub(crate) const MQTT_PASSWORD_VAR: &str = "TAILBACK_MQTT_PASSWORD";
pub(crate) const STORE_PASSWORD_VAR: &str = "TAILBACK_STORE_PASSWORD";
pub(crate) const HTTP_TOKEN_VAR: &str = "TAILBACK_HTTP_TOKEN";

#[derive(Clone)]
pub(crate) struct Secret {
    text: String,
    file: Option<PathBuf>,
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self { text, file: None }
    }
}

/// Reads an environment variable. An empty value, which service files and containers often set, counts as unset.
pub(crate) fn non_empty_env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Secret {
    /// Takes the secret from the environment variable `name`, or else the file that `<name>_FILE` names, or else
    /// `file`.
    pub fn find(name: &str, file: Option<&Path>) -> Result<Option<Self>> {
        match (non_empty_env_var(name), non_empty_env_var(&format!("{name}_FILE"))) {
            (Some(secret), _) => Ok(Some(secret.into())),
            (None, named) => named.as_deref().map(Path::new).or(file).map(Self::read).transpose(),
        }
    }

    fn read(path: &Path) -> Result<Self> {
        let unusable = |cause: String| Error::input(format!("cannot take a secret from {}: {cause}", path.display()));
        let bytes = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
        let text = text::decode(&bytes, None).text;
        let mut lines = text.lines().filter(|line| !line.trim().is_empty());
        match (lines.next(), lines.next()) {
            (Some(line), None) => Ok(Self { text: line.trim().to_owned(), file: Some(path.to_owned()) }),
            _ => Err(unusable("it must hold one line, with the secret alone".to_owned())),
        }
    }

    /// Returns the secret's text. A secret from a file is read again each time, so that changing it needs no restart.
    pub fn reveal(&self) -> String {
        self.file.as_deref().and_then(|path| Self::read(path).ok()).map_or_else(|| self.text.clone(), |now| now.text)
    }

    /// Compares `guess` with the secret in constant time, so that timing does not show how much of it was right.
    pub fn matches(&self, guess: &[u8]) -> bool {
        self.reveal().as_bytes().ct_eq(guess).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_file_reads_the_same_however_it_was_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| std::fs::write(&file, bytes).map(|()| Secret::read(file.path())).unwrap();
        for bytes in [&b"p w"[..], b"p w\n\n", b"\xef\xbb\xbfp w \r\n", b"\xff\xfep\0 \0w\0\r\0\n\0"] {
            assert!(read(bytes).unwrap().matches(b"p w"));
        }
        let earlier = read(b"old").unwrap();
        assert!(read(b"new").is_ok() && earlier.matches(b"new"));
        assert!(read(b"\n").is_err() && !read(b"user\nhunter2").unwrap_err().to_string().contains("hunter2"));
    }
}
