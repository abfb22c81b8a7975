//! `tailback-peers PEER CASE`: plays the case, which is JSON, and prints the result as JSON.

mod discs;
mod line;
mod stations;

use serde::de::DeserializeOwned;

fn main() {
    fn case<T: DeserializeOwned>() -> T {
        serde_json::from_str(&std::env::args().nth(2).expect("a case")).expect("a valid case")
    }
    let result = match std::env::args().nth(1).as_deref() {
        Some("counts") => line::counts(&case()),
        Some("cells") => line::cells(&case()),
        Some("parts") => line::parts(&case()),
        Some("stations") => stations::recursion(&case()),
        Some("rapier") => discs::rapier(&case()),
        other => panic!("no peer is called {other:?}"),
    };
    println!("{result}");
}
