//! The plant file's connection settings: the `[mqtt]`, `[store]` and `[http]` tables.

use std::path::PathBuf;

use toml::de::DeTable;

use super::schema;
use super::table::Table;
use super::units::Dimension::Duration;
use crate::error::{Error, Result};

const DAY_S: f64 = 86_400.0;

/// A setting, such as a URL, that an adapter parses later. Keeps its file and line for error messages.
#[derive(Clone)]
pub(crate) struct LocatedSetting {
    text: String,
    location: String,
}

impl LocatedSetting {
    /// Parses the setting. An error names the file and line, but not the line's text, which may hold a password.
    pub fn parse_with<T>(&self, read: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        read(&self.text).map_err(|error| Error::input(format!("{}: {error}", self.location)))
    }
}

impl PartialEq for LocatedSetting {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl std::fmt::Debug for LocatedSetting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.location)
    }
}

/// Parses the command-line `option` if it was given, and otherwise the plant file's `setting`.
pub(crate) fn flag_or_setting<T>(
    option: Option<&str>,
    setting: Option<&LocatedSetting>,
    read: impl Fn(&str) -> Result<T>,
) -> Result<Option<T>> {
    option.map(&read).or_else(|| Some(setting?.parse_with(&read))).transpose()
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ConnectionSettings {
    pub mqtt_url: Option<LocatedSetting>,
    pub mqtt_listen: Option<LocatedSetting>,
    pub mqtt_ws_listen: Option<LocatedSetting>,
    pub mqtt_client_id: Option<String>,
    pub mqtt_username: Option<String>,
    pub mqtt_password_file: Option<PathBuf>,
    pub mqtt_ca_file: Option<PathBuf>,
    pub mqtt_cert_file: Option<PathBuf>,
    pub mqtt_key_file: Option<PathBuf>,
    pub store_url: Option<LocatedSetting>,
    pub store_password_file: Option<PathBuf>,
    pub http_listen: Option<LocatedSetting>,
    pub http_token_file: Option<PathBuf>,
}

/// How long the store keeps events, forecasts and camera frames.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    pub events_s: f64,
    pub forecasts_s: f64,
    pub frames_s: f64,
}

pub(super) fn read<'a>(root: &Table<'a>, empty: &'a DeTable<'a>) -> Result<(ConnectionSettings, Retention)> {
    let mqtt = root.section::<schema::Mqtt>("mqtt", empty)?;
    let store = root.section::<schema::Store>("store", empty)?;
    let http = root.section::<schema::Http>("http", empty)?;
    let placed = |table: &Table, key| {
        table.read(key, |value| {
            Ok(LocatedSetting { text: value.scalar()?.trim().to_owned(), location: value.location() })
        })
    };
    let path = |table: &Table, key| table.read(key, |value| value.path());
    let keep = |key| {
        store.read(key, |value| match value.text() {
            Ok(text) if text.trim().eq_ignore_ascii_case("forever") => Ok(f64::INFINITY),
            _ => value.non_negative(Duration),
        })
    };
    let connections = ConnectionSettings {
        mqtt_url: placed(&mqtt, "url")?,
        mqtt_listen: placed(&mqtt, "listen")?,
        mqtt_ws_listen: placed(&mqtt, "ws_listen")?,
        mqtt_client_id: mqtt.read("client_id", |value| match value.text()? {
            id if id.is_empty() || id.len() > 1000 || id.starts_with(' ') || id.contains(char::is_control) => {
                Err(value.must_be("1 to 1,000 bytes of text that starts with no space"))
            }
            id => Ok(id.to_owned()),
        })?,
        mqtt_username: mqtt.text("username")?,
        mqtt_password_file: path(&mqtt, "password_file")?,
        mqtt_ca_file: path(&mqtt, "ca_file")?,
        mqtt_cert_file: path(&mqtt, "cert_file")?,
        mqtt_key_file: path(&mqtt, "key_file")?,
        store_url: placed(&store, "url")?,
        store_password_file: path(&store, "password_file")?,
        http_listen: placed(&http, "listen")?,
        http_token_file: path(&http, "token_file")?,
    };
    let retention = Retention {
        events_s: keep("keep_events")?.unwrap_or(90.0 * DAY_S),
        forecasts_s: keep("keep_forecasts")?.unwrap_or(7.0 * DAY_S),
        frames_s: keep("keep_frames")?.unwrap_or(3600.0),
    };
    Ok((connections, retention))
}
