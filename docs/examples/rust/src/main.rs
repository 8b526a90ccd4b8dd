//! Rust's `postgres`: a pool, an identity for each transaction, and a denied write.

use std::env;
use std::error::Error;

use postgres::error::SqlState;
use postgres::{NoTls, Transaction};
use r2d2_postgres::PostgresConnectionManager;

type Pool = r2d2::Pool<PostgresConnectionManager<NoTls>>;
type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn acting_as<T>(pool: &Pool, user: &str, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
    let mut connection = pool.get()?;
    let mut transaction = connection.transaction()?;
    transaction.execute("SELECT cc_act_as($1)", &[&user])?;
    let result = work(&mut transaction)?;
    transaction.commit()?;
    Ok(result)
}

fn is_denied(error: &(dyn Error + 'static)) -> bool {
    error.downcast_ref().and_then(postgres::Error::code) == Some(&SqlState::INSUFFICIENT_PRIVILEGE)
}

fn main() -> Result<()> {
    let manager = PostgresConnectionManager::new(env::var("DATABASE_URL")?.parse()?, NoTls);
    let pool = Pool::builder().max_size(2).build(manager)?;

    for user in ["ana", "ben"] {
        let note = format!("Note by {user}");
        match acting_as(
            &pool,
            user,
            |t| Ok(t.execute("INSERT INTO notes VALUES ('handbook', $1)", &[&note])?),
        ) {
            Ok(_) => println!("{user} wrote a note"),
            Err(error) if is_denied(&*error) => println!("{user} may not write"),
            Err(error) => return Err(error),
        }
    }

    for user in ["ana", "ben"] {
        let rows = acting_as(&pool, user, |t| Ok(t.query("SELECT body FROM notes ORDER BY body", &[])?))?;
        let bodies: Vec<&str> = rows.iter().map(|row| row.get(0)).collect();
        println!("{user} reads: {}", bodies.join(", "));
    }

    if let Err(error) = pool.get()?.query("SELECT body FROM notes", &[]) {
        println!("with no identity: error {}", error.code().map_or("", SqlState::code));
    }
    Ok(())
}
