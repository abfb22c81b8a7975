//! The documents of `tailback schema`: every property, type and choice that a release described.
//!
//! What Tailback reads may take more types and require less than it did. What it writes must keep its types, and
//! whatever was always there must still be required.

use serde_json::Value;

use super::facts::{Facts, Report};
use super::release::Release;

#[test]
fn the_schemas_still_have_every_released_property_with_its_type() {
    for release in Release::all() {
        release.assert_kept("schemas.txt", &report(&release));
    }
}

pub fn report(release: &Release) -> Report {
    let (folder, mut report) = (release.folder(), Report::default());
    for name in ["plant", "event", "forecast", "inflow", "element", "score", "alert"] {
        let (root, is_input) = (&folder.json(&["schema", name]), ["plant", "event"].contains(&name));
        Walk { root, is_input, facts: report.of(name) }.schema("$", root);
    }
    read_open_api(&folder.json(&["schema", "openapi"]), &mut report);
    read_async_api(&folder.json(&["schema", "asyncapi"]), report.of("asyncapi"));
    report
}

fn members(json: &Value) -> impl Iterator<Item = (&String, &Value)> {
    json.as_object().into_iter().flatten()
}

fn items(json: &Value) -> impl Iterator<Item = &Value> {
    json.as_array().into_iter().flatten()
}

/// Follows a reference, so that the names of definitions are free to change.
fn resolve<'a>(root: &'a Value, json: &'a Value) -> &'a Value {
    json["$ref"].as_str().map_or(json, |pointer| root.pointer(&pointer[1..]).unwrap())
}

fn read_open_api(root: &Value, report: &mut Report) {
    for (route, methods) in members(&root["paths"]) {
        for (method, operation) in members(methods) {
            let mut walk = Walk { root, is_input: true, facts: report.of(&format!("openapi {method} {route}")) };
            for parameter in items(&operation["parameters"]).map(|parameter| resolve(root, parameter)) {
                walk.schema(&format!("parameter {}", parameter["name"].as_str().unwrap()), &parameter["schema"]);
            }
            members(&operation["requestBody"]["content"]).for_each(|(_, body)| walk.schema("body", &body["schema"]));
            walk.is_input = false;
            for (status, response) in members(&operation["responses"]) {
                for (content_type, body) in members(&resolve(root, response)["content"]) {
                    walk.facts.has(format!("{status} {content_type}"));
                    walk.schema(status, &body["schema"]);
                }
            }
        }
    }
}

/// The payloads are left out, as each has a schema of its own.
fn read_async_api(root: &Value, facts: &mut Facts) {
    for (name, operation) in members(&root["operations"]) {
        facts.add(format!("{name} address"), &resolve(root, &operation["channel"])["address"]);
        facts.add(format!("{name} action"), &operation["action"]);
        facts.add_values(name, &operation["bindings"]);
    }
}

struct Walk<'a> {
    root: &'a Value,
    is_input: bool,
    facts: &'a mut Facts,
}

impl Walk<'_> {
    fn schema(&mut self, path: &str, schema: &Value) {
        if schema["$ref"].is_string() {
            self.schema(path, resolve(self.root, schema));
        }
        for name in items(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str) {
            match self.is_input {
                true => self.facts.has(format!("{path} takes {name}")),
                // The quotes keep "null" a type like any other, so that a field cannot newly become null.
                false => self.facts.add(path, format!("{name:?}")),
            }
        }
        for choice in items(&schema["enum"]).chain(schema.get("const")) {
            self.facts.has(format!("{path} choice {choice}"));
        }
        for (key, property) in members(&schema["properties"]) {
            let (path, is_required) = (format!("{path}.{key}"), items(&schema["required"]).any(|name| name == key));
            match (self.is_input, is_required) {
                (true, false) => self.facts.has(format!("{path} is optional")),
                (false, true) => self.facts.has(format!("{path} is required")),
                _ => {}
            }
            self.schema(&path, property);
        }
        for variant in ["anyOf", "oneOf", "allOf"].iter().flat_map(|key| items(&schema[key])) {
            // Events and elements have different fields for each type or kind.
            let tag = ["type", "kind"].iter().find_map(|key| variant["properties"][key]["const"].as_str());
            self.schema(&tag.map_or(path.to_owned(), |tag| format!("{path}<{tag}>")), variant);
        }
        for (place, item) in items(&schema["prefixItems"]).enumerate() {
            self.schema(&format!("{path}[{place}]"), item);
        }
        for (key, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
            schema.get(key).inspect(|inner| self.schema(&format!("{path}{suffix}"), inner));
        }
    }
}
