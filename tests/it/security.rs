//! TLS, logins and tokens, and that no secret shows.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::support::live::{Client, DOWN, Daemon, free_port, known_stop_folder, state};
use crate::support::servers::{Mosquitto, Postgres};
use crate::support::{Folder, succeed};

/// Writes the authority `<name>.pem`, and a certificate and key for each host as `<name>-<host>.pem` and `.key`.
fn certify(folder: &Folder, name: &str, hosts: &[&str]) {
    let mut own = CertificateParams::new([]).unwrap();
    own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    own.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap();
    folder.write(&format!("{name}.pem"), authority.pem());
    for host in hosts {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([host.to_string()]).unwrap().signed_by(&key, &authority).unwrap();
        folder.write(&format!("{name}-{host}.pem"), certificate.pem());
        folder.write(&format!("{name}-{host}.key"), key.serialize_pem());
    }
}

#[test]
#[ignore = "needs Mosquitto"]
fn tls_with_a_client_certificate_and_a_login_works_and_each_mistake_is_named() {
    let (folder, port) = (known_stop_folder("0.2 s"), free_port());
    certify(&folder, "plant", &["127.0.0.1", "twin"]);
    certify(&folder, "stranger", &["twin"]);
    let path = |name: &str| folder.path(name).display().to_string();
    succeed(&Command::new("mosquitto_passwd").args(["-b", "-c", &path("users"), "twin", "s3cret"]).output().unwrap());
    let [users, ca, certificate, key] = ["users", "plant.pem", "plant-127.0.0.1.pem", "plant-127.0.0.1.key"].map(path);
    let secure = format!(
        "allow_anonymous false\npassword_file {users}\nlistener {port} 127.0.0.1\n\
         cafile {ca}\ncertfile {certificate}\nkeyfile {key}\nrequire_certificate true"
    );
    let broker = Mosquitto::start_on(free_port(), &secure);
    let identity = "cert_file = 'plant-twin.pem'\nkey_file = 'plant-twin.key'";
    let url = format!("mqtts://127.0.0.1:{port}");
    folder.write("password", "s3cret\r\n");
    folder.write("guess", "s3cret!");
    folder.append(
        "plant.toml",
        &format!("[mqtt]\nusername = 'twin'\npassword_file = 'password'\nca_file = 'plant.pem'\n{identity}"),
    );

    let plant = folder.read("plant.toml");
    for (old, new, url, status, cause) in [
        ("'plant.pem'", "'stranger.pem'", &url, 1, "not signed by an authority that Tailback trusts"),
        ("'password'", "'guess'", &url, 1, "refused the login"),
        ("plant-twin", "stranger-twin", &url, 1, "refused Tailback's client certificate"),
        (identity, "", &url, 1, "asks for a client certificate"),
        ("plant-twin.key", "stranger-twin.key", &url, 2, "is not the key of"),
        ("'plant.pem'", "'guess'", &url, 2, "holds no certificate"),
        ("", "", &url.replace("127.0.0.1", "localhost"), 1, "is for another host"),
        ("", "", &url.replace("mqtts", "mqtt"), 2, "has no TLS"),
        ("", "", &broker.url().replace("mqtt", "mqtts"), 1, "no TLS on this port"),
    ] {
        folder.write("wrong.toml", plant.replace(old, new));
        folder.assert_fails(&["check", "wrong.toml", "--broker", url], status, cause);
    }

    folder.edit("[mqtt]", &format!("[mqtt]\nurl = '{url}'"));
    let mut command = folder.command(&["run", "plant.toml", "--json", "--listen=0"]);
    command.env("TAILBACK_LOG", "trace").stdout(std::process::Stdio::piped());
    let daemon = Daemon::spawn(command.stderr(std::fs::File::create(folder.path("daemon.log")).unwrap()));
    daemon.wait_for("/readyz", "ready");
    let client = Client::listen_with(broker.port, "tailback/+/forecast", |options| {
        _ = options.set_credentials("twin", "s3cret")
    });
    client.send(state("down"));
    client.receive(DOWN);
    assert!(!folder.read("daemon.log").contains("s3cret"));
}

#[test]
fn the_embedded_broker_asks_for_its_login_and_http_for_its_token() {
    let folder = known_stop_folder("5 s");
    folder.write("token", "t0ken\n");
    let secrets = [
        ("TAILBACK_MQTT_USERNAME", "twin"),
        ("TAILBACK_MQTT_PASSWORD", "s3cret"),
        ("TAILBACK_HTTP_TOKEN_FILE", "token"),
        ("TAILBACK_LOG", "trace"),
    ];
    let daemon = Daemon::spawn(Daemon::command(&folder, None).envs(secrets));
    daemon.wait_for("/readyz", "ready");
    for login in ["", "twin@", "twin:s3cre@", "other:s3cret@"] {
        let url = format!("mqtt://{login}127.0.0.1:{}", daemon.broker_port);
        folder.assert_fails(&["record", "--broker", &url, "--out", "log"], 1, "refused the login");
    }
    Client::listen_with(daemon.broker_port, "#", |options| _ = options.set_credentials("twin", "s3cret"))
        .receive("online");
    for (header, status) in
        [("", 401), ("Authorization: Bearer t0ke\r\n", 401), ("authorization: bearer t0ken\r\n", 200)]
    {
        assert_eq!(["/api/v1/forecast", "/metrics"].map(|path| daemon.get_with(path, header).0), [status; 2]);
    }
    for (path, methods) in daemon.json("/api/v1/openapi.json")["paths"].as_object().unwrap() {
        let (method, route) = methods.as_object().unwrap().iter().next().unwrap();
        let request = format!("{} {} HTTP/1.0\r\n\r\n", method.to_uppercase(), path.replace("{name}", "plant.json"));
        assert_eq!(daemon.request(&request).0, if route.get("security").is_some() { 200 } else { 401 }, "{path}");
    }
    assert!(!["s3cret", "t0ken"].iter().any(|secret| folder.read("daemon.log").contains(secret)));
}

#[test]
#[ignore = "needs Postgres"]
fn the_databases_password_shows_in_no_log_and_no_process_list() {
    let (database, folder) = (Postgres::start(), known_stop_folder("5 s"));
    succeed(&database.psql("CREATE USER line SUPERUSER PASSWORD 's3/cret'").output().unwrap());
    let url = |password: &str| format!("--store={}", database.url().replace("twin", &format!("line:{password}")));
    folder.assert_fails(&["run", "plant.toml", "--listen=0", "--mqtt-listen=0", &url("guess")], 1, "refused the login");
    let daemon = Daemon::spawn(Daemon::command(&folder, None).arg(url("s3%2Fcret")).env("TAILBACK_LOG", "trace"));
    daemon.wait_for("/readyz", "ready");
    let arguments = std::fs::read_to_string(format!("/proc/{}/cmdline", daemon.process.0.id())).unwrap();
    assert!(arguments.contains("postgres://line@") && !(arguments + &folder.read("daemon.log")).contains("cret"));
}

#[test]
#[ignore = "needs Postgres"]
fn the_databases_certificate_is_checked_against_the_authority_that_is_named() {
    let (mut database, folder) = (Postgres::start(), known_stop_folder("5 s"));
    certify(&folder, "plant", &["127.0.0.1"]);
    certify(&folder, "stranger", &[]);
    database.switch_on_tls(&folder.read("plant-127.0.0.1.pem"), &folder.read("plant-127.0.0.1.key"));
    folder.write("windows.pem", format!("\u{feff}{}", folder.read("plant.pem").replace('\n', "\r\n")));
    let store = |mode: &str, file: &str| format!("--store={}?sslmode={mode}&sslrootcert={file}", database.url());
    for (file, status, cause) in
        [("stranger.pem", 1, "not signed by an authority"), ("none.pem", 2, "cannot use none.pem")]
    {
        folder.assert_fails(
            &["run", "plant.toml", "--listen=0", "--mqtt-listen=0", &store("require", file)],
            status,
            cause,
        );
    }
    Daemon::spawn(Daemon::command(&folder, None).arg(store("verify-full", "windows.pem"))).wait_for("/readyz", "ready");
}
