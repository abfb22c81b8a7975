//! Either kind of store, for the tests that run on both.

use sqlx::{Connection, SqliteConnection};

use super::live::known_stop_folder;
use super::servers::Postgres;
use super::{Folder, succeed};

/// Makes two tests of each function that takes an [`Engine`].
macro_rules! on_both_stores {
    ($(#[$sqlite:meta])? $($name:ident),+ $(,)?) => {
        on_both_stores!(@each ($(#[$sqlite])?) $($name)+);
    };
    (@each $attribute:tt $($name:ident)+) => {
        $(on_both_stores!(@one $attribute $name);)+
    };
    (@one ($($attribute:tt)*) $name:ident) => {
        mod $name {
            use crate::support::engine::Engine;

            #[test]
            $($attribute)*
            fn sqlite() {
                super::$name(Engine(None));
            }

            #[test]
            #[ignore = "needs Postgres"]
            fn postgres() {
                super::$name(Engine(Some(crate::support::servers::Postgres::start())));
            }
        }
    };
}
pub(crate) use on_both_stores;

/// Without a server, it is SQLite.
pub struct Engine(pub Option<Postgres>);

impl Engine {
    /// The known-stop line on this store. Its file ends inside `[store]`.
    pub fn folder(&self, every: &str) -> Folder {
        let (folder, url) = (known_stop_folder(every), self.0.as_ref().map_or("twin.db".to_owned(), Postgres::url));
        folder.append("plant.toml", &format!("\n[store]\nurl = '{url}'\n"));
        folder
    }

    /// Runs statements. Each row that they give must be one text, and becomes a line.
    pub fn sql(&self, folder: &Folder, sql: &str) -> String {
        if let Some(server) = &self.0 {
            return succeed(&server.psql(sql).output().unwrap()).trim().to_owned();
        }
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let url = format!("sqlite://{}?mode=rwc", folder.path("twin.db").display());
            let mut db = SqliteConnection::connect(&url).await.unwrap();
            let rows = sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).fetch_all(&mut db).await.unwrap();
            db.close().await.unwrap();
            rows.iter().map(|row| sqlx::Row::get::<String, _>(row, 0)).collect::<Vec<_>>().join("\n")
        })
    }
}
