//! What a connection string leaves to variables, to the service file and to the password file.

use std::{
    env, fs,
    io::ErrorKind::NotFound,
    path::{Path, PathBuf},
};

use super::string::{self, Parameters, Parsed, service};

/// The parameters of `text`, then of its service, then of the variables.
pub(super) fn parameters(text: &str) -> Parsed<Parameters> {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    if text.trim().is_empty() && !is_set("PGDATABASE") && !is_set("PGSERVICE") {
        return Err("it is empty, and neither PGDATABASE nor PGSERVICE is set".into());
    }
    let mut parameters = string::read(text)?;
    // Variables that are there for another program must not redirect or weaken a string that says where to go.
    let names_host = parameters.text("host").or(parameters.text("hostaddr")).is_some();
    let mut variables = Parameters::default();
    if !names_host && env::var("PGREQUIRESSL").is_ok_and(|value| value.starts_with('1')) {
        variables.set("sslmode", b"require")?;
    }
    for (keyword, name) in Parameters::variables() {
        let is_read = !names_host || matches!(keyword, "password" | "passfile" | "servicefile");
        if let Some(value) = env::var_os(name).filter(|_| is_read) {
            variables.set(keyword, value.as_encoded_bytes())?;
        }
    }
    let setting = |keyword| if parameters.has(keyword) { parameters.text(keyword) } else { variables.text(keyword) };
    if let Some(name) = setting("service") {
        parameters.fill(service(name, setting("servicefile"))?);
    }
    parameters.fill(variables);
    Ok(parameters)
}

fn service(name: &str, file: Option<&str>) -> Parsed<Parameters> {
    // Where libpq looks is chosen when it is built. These are the choices of Debian, Red Hat and the source.
    let folders = match env::var_os("PGSYSCONFDIR") {
        Some(folder) => vec![PathBuf::from(folder)],
        None => {
            ["/etc/postgresql-common", "/etc/sysconfig/pgsql", "/etc", "/usr/local/pgsql/etc"].map(Into::into).into()
        }
    };
    let own = file.map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".pg_service.conf")));
    for path in own.into_iter().chain(folders.iter().map(|folder| folder.join("pg_service.conf"))) {
        let wrong = |why: String| format!("the service file {}: {why}", path.display());
        let text = match fs::read(&path) {
            Err(error) if error.kind() == NotFound && file.map(Path::new) != Some(&path) => continue,
            read => read.map_err(|error| wrong(error.to_string()))?,
        };
        if let Some(found) = service::section(&String::from_utf8_lossy(&text), name).map_err(wrong)? {
            return Ok(found);
        }
    }
    Err(format!("no service file defines the service \"{name}\""))
}

/// The password file's content, which is empty if there is no file, or why the file is ignored.
pub(super) fn password_file(parameters: &Parameters) -> Parsed<Vec<u8>> {
    let path = parameters.text("passfile").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".pgpass")));
    let Some((path, metadata)) = path.and_then(|path| fs::metadata(&path).ok().map(|found| (path, found))) else {
        return Ok(Vec::new());
    };
    let ignored = |why: &str| format!("the password file {} is ignored: {why}", path.display());
    if !metadata.is_file() {
        return Err(ignored("it is not a plain file"));
    }
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&metadata) & 0o077 != 0 {
        return Err(ignored("others have access to it, so give it mode 0600"));
    }
    fs::read(&path).map_err(|error| ignored(&error.to_string()))
}

/// Where libpq looks is chosen when it is built: Linux distributions choose the first, the source the second.
pub(super) fn socket_folder() -> &'static str {
    const PACKAGED: &str = "/var/run/postgresql";
    if Path::new(PACKAGED).is_dir() { PACKAGED } else { "/tmp" }
}
