//! The dashboard's files. They tell nothing of a plant, so they need no token.

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::get;

/// The content security policy: the page loads nothing from elsewhere, and no text can become a script.
const SECURITY_POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($kind:literal: $($name:literal)+),+) => {
        [$($((concat!("/", $name), $kind, include_str!(concat!("page/", $name)))),+),+]
    };
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files![
        "text/html; charset=utf-8": "index.html",
        "text/css; charset=utf-8": "style.css" "map.css",
        "image/svg+xml": "icon.svg",
        "text/javascript; charset=utf-8": "api.js" "app.js" "charts.js" "detail.js" "dom.js" "format.js" "headline.js"
            "layout.js" "connection.js" "map.js" "panels.js" "canvas.js" "state.js" "whatif.js" "wires.js"
    ];
    files.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        let headers = [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, SECURITY_POLICY)];
        routes.route(path.trim_end_matches("index.html"), get((headers, text)))
    })
}
