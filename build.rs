//! Puts the files of sql/install.list into the library, which is where `cargo pgrx` looks for the install script.
//!
//! `make` joins the same files itself, and sets `CC_SQL_APART` so that a change to them compiles nothing.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed=CC_SQL_APART");
    let code = if env::var_os("CC_SQL_APART").is_some() { String::new() } else { install_script()? };
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("install_script.rs"), code)?)
}

/// A macro call for each file, which requires the one before it. sql/update.sql finds a file by its first line.
fn install_script() -> Result<String, Box<dyn Error>> {
    println!("cargo::rerun-if-changed=sql");
    let list = fs::read_to_string("sql/install.list")?;
    let paths = list.lines().filter_map(|line| line.split('#').next()).map(str::trim);
    let (mut code, mut previous) = (String::new(), String::new());
    for (number, path) in paths.filter(|path| !path.is_empty()).enumerate() {
        let text = fs::read_to_string(Path::new("sql").join(path))
            .map_err(|problem| format!("sql/install.list names {path:?}: {problem}"))?;
        let (sql, name) = (format!("-- File: {path}\n{text}"), format!("\"file_{number}\""));
        writeln!(code, "pgrx::extension_sql!({sql:?}, name = {name}, requires = [{previous}]);")?;
        previous = name;
    }
    Ok(code)
}
