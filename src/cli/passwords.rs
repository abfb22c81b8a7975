//! Takes a password that was given in a URL off the process list, where every user of the machine could read it.

use std::ffi::OsString;

use percent_encoding::percent_decode_str;

use super::output::warn_all;
use crate::secret::{MQTT_PASSWORD_VAR, STORE_PASSWORD_VAR};

/// Splits a URL argument into the argument without its password, the environment variable for that password, and the
/// password. None if the URL has no password.
fn split_off_password(argument: &str, is_broker: bool) -> Option<(String, &'static str, String)> {
    let start = argument.find('=').filter(|_| argument.starts_with("--")).map_or(0, |sign| sign + 1);
    let (option, text) = argument.split_at(start);
    let mut url =
        url::Url::parse(&if text.contains("://") || !is_broker { text.to_owned() } else { format!("mqtt://{text}") })
            .ok()?;
    let mut password = url.password().map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned());
    let (secret, others): (Vec<_>, Vec<_>) = url.query_pairs().into_owned().partition(|(key, _)| key == "password");
    if let Some((_, value)) = secret.into_iter().next_back() {
        password = Some(value);
        url.query_pairs_mut().clear().extend_pairs(others);
    }
    let _ = url.set_password(None);
    let variable = if url.scheme().starts_with("postgres") { STORE_PASSWORD_VAR } else { MQTT_PASSWORD_VAR };
    Some((format!("{option}{}", url.as_str().trim_end_matches('?')), variable, password?))
}

/// If `--broker` or `--store` holds a password, re-executes the process (same id) with the password in its environment.
pub(super) fn move_to_environment() {
    let (mut arguments, mut variables) = (std::env::args_os().collect::<Vec<OsString>>(), Vec::new());
    for i in 1..arguments.len() {
        let is_url = |option: &str| arguments[i - 1] == option || arguments[i].to_string_lossy().starts_with(option);
        if (is_url("--broker") || is_url("--store"))
            && let Some((argument, variable, password)) =
                arguments[i].to_str().and_then(|argument| split_off_password(argument, is_url("--broker")))
        {
            warn_all(&[format!("a password in a URL stays in the shell's history; set {variable} instead")]);
            arguments[i] = argument.into();
            variables.push((variable, password));
        }
    }
    #[cfg(unix)]
    if !variables.is_empty()
        && let Ok(program) = std::env::current_exe()
    {
        use std::os::unix::process::CommandExt;
        let error =
            std::process::Command::new(program).arg0(&arguments[0]).args(&arguments[1..]).envs(variables).exec();
        warn_all(&[format!("the password stays in the process list: {error}")]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_found_wherever_a_url_can_have_it() {
        for (argument, rest, variable) in [
            (
                "--store=postgres://me:p%40ss@db/twin?sslmode=require",
                "--store=postgres://me@db/twin?sslmode=require",
                STORE_PASSWORD_VAR,
            ),
            ("postgresql://db/twin?password=p%40ss", "postgresql://db/twin", STORE_PASSWORD_VAR),
            ("me:p@ss@broker:1884", "mqtt://me@broker:1884", MQTT_PASSWORD_VAR),
        ] {
            assert_eq!(
                split_off_password(argument, variable == MQTT_PASSWORD_VAR),
                Some((rest.to_owned(), variable, "p@ss".to_owned()))
            );
        }
        assert_eq!(
            split_off_password("mqtt://me@broker", true).or(split_off_password("sqlite:twin@2026.db", false)),
            None
        );
    }
}
