//! The content of a `tracks` event: one camera frame.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::fields::EventFields;
use crate::model::geometry::Vec2;
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Plant};
use crate::text::{format_number, quote, stable_hash, suggest_nearest};
use crate::vision::tracking::Detection;

/// The largest plausible pixel coordinate: no camera sensor is larger.
const MAX_PIXEL_COORDINATE: f64 = 100_000.0;
const MAX_FRAME_PARTS: f64 = 50_000.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CameraFrame {
    pub camera: Option<String>,
    /// The stretch that the camera sees, as from and to in metres from the element's entry.
    pub view: Option<[f64; 2]>,
    /// The detected parts, in pixels if the camera has a calibration, and in metres otherwise.
    pub parts: Vec<DetectedPart>,
}

/// A part in a camera frame: its track id, x and y. This is a tuple because snapshots hold very many.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DetectedPart(pub Option<u64>, pub f64, pub f64);

impl DetectedPart {
    /// Parses a track id. Negative ids give None, as trackers give -1 to an untracked detection. Other text is hashed
    /// to a number.
    pub fn parse_track_id(text: &str) -> Option<u64> {
        match text.trim().parse::<f64>() {
            _ if text.trim().is_empty() => None,
            Ok(id) if id < 0.0 => None,
            Ok(id) if id.fract() == 0.0 && id < 9e15 => Some(id as u64),
            _ => Some(stable_hash(text) >> 12),
        }
    }
}

impl CameraFrame {
    pub(super) fn from_fields(fields: EventFields) -> Result<Self, String> {
        let view = fields.list("view")?.map(|view| match &view[..] {
            [from, to] => Ok([parse_coordinate(from, "view")?, parse_coordinate(to, "view")?]),
            _ => Err("`view` must be [from, to]".to_owned()),
        });
        let parts = fields.list("parts")?.ok_or("`parts` is missing; send [] for a frame without any")?;
        let parts = parts.iter().enumerate().map(|(i, part)| {
            let fields =
                EventFields::Object(part.as_object().ok_or("each of `parts` must be an object with `x` and `y`")?);
            let read = |key: &str| parse_coordinate(fields.get(key).unwrap_or(&Value::Null), key);
            let label = fields.text("id")?.and_then(|id| DetectedPart::parse_track_id(&id));
            let y = if fields.get("y").is_some() { read("y") } else { Ok(f64::NAN) };
            let part = read("x").and_then(|x| Ok(DetectedPart(label, x, y?)));
            part.map_err(|cause| format!("part {} of the frame: {cause}", i + 1))
        });
        Ok(Self {
            camera: fields.free_text("camera")?,
            view: view.transpose()?,
            parts: parts.collect::<Result<_, String>>()?,
        })
    }

    /// Validates the frame against its element and camera. On a conveyor, a part without `y` gets 0. The error is the
    /// reason to reject the frame.
    pub(crate) fn checked(mut self, plant: &Plant, element: ElementId) -> Result<Self, String> {
        let (id, ground) = (plant.id(element), plant.footprint(element)?);
        let camera = self.camera.as_deref().and_then(|name| plant.camera(name));
        let declared = || plant.cameras_on(element);
        match (&self.camera, camera) {
            (_, Some(camera)) if camera.element != element => {
                return Err(format!("camera `{}` watches `{}`, not `{id}`", camera.id, plant.id(camera.element)));
            }
            (Some(name), None) if declared().next().is_some() => {
                return Err(format!(
                    "unknown camera {}; {}",
                    quote(name),
                    suggest_nearest(name, declared().map(|c| c.id.as_str()))
                ));
            }
            _ => self.camera = camera.map(|camera| camera.id.clone()).or(self.camera),
        }
        self.view.map(|view| ground.check_view_range(view)).transpose()?;
        let capacity = plant.link(element).capacity;
        if self.parts.len() as f64 > (1.5 * capacity + 10.0).min(MAX_FRAME_PARTS) {
            let (parts, most) = (self.parts.len(), format_number(capacity.min(MAX_FRAME_PARTS)));
            return Err(format!("the frame has too many parts: {parts}, where `{id}` holds {most}"));
        }
        let in_pixels = camera.is_some_and(|camera| camera.calibration.is_some());
        for (i, DetectedPart(_, x, y)) in self.parts.iter_mut().enumerate() {
            let refuse = |cause: String| Err(format!("part {} of the frame: {cause}", i + 1));
            if y.is_nan() && (in_pixels || plant.surface(element).is_some()) {
                return refuse("`y` is missing".to_owned());
            }
            *y = if y.is_nan() { 0.0 } else { *y };
            let place = || format!("({}, {})", format_coordinate(*x), format_coordinate(*y));
            if in_pixels && x.abs().max(y.abs()) > MAX_PIXEL_COORDINATE {
                return refuse(format!("{} is no pixel of any camera", place()));
            } else if !in_pixels && !ground.is_near(Vec2::new(*x, *y)) {
                return refuse(format!(
                    "{} is far outside `{id}`, which runs from {} to {} m; \
                     pixels need a `camera` that has a `calibration` in the plant file",
                    place(),
                    format_number(ground.min_corner.x),
                    format_number(ground.max_corner.x)
                ));
            }
        }
        Ok(self)
    }

    /// Returns the frame's parts as detections in metres, converted by the camera's calibration if it has one.
    pub fn detections(&self, plant: &Plant) -> impl Iterator<Item = Detection> {
        let calibration = self.camera.as_deref().and_then(|name| plant.camera(name)?.calibration);
        self.parts.iter().filter_map(move |&DetectedPart(label, x, y)| {
            let at =
                calibration.map_or(Some(Vec2::new(x, y)), |calibration| calibration.belt_position(Vec2::new(x, y)))?;
            Some(Detection { id_hash: label, at })
        })
    }

    pub(super) fn write_json(&self, json: &mut Value) {
        self.camera.as_ref().inspect(|camera| json["camera"] = json!(camera));
        self.view.inspect(|view| json["view"] = json!(view));
        let part = |&DetectedPart(id, x, y): &DetectedPart| {
            id.map_or_else(|| json!({"x": x, "y": y}), |id| json!({"id": id, "x": x, "y": y}))
        };
        json["parts"] = self.parts.iter().map(part).collect();
    }
}

fn format_coordinate(value: f64) -> String {
    if value.abs() < 1e9 { format_number(value) } else { format!("{value:e}") }
}

fn parse_coordinate(value: &Value, key: &str) -> Result<f64, String> {
    match value {
        Value::String(text) => Dimension::Length.parse(text).map_err(|cause| format!("`{key}`: {cause}")),
        Value::Null => Err(format!("`{key}` is missing or null, which is what NaN becomes in JSON")),
        _ => value.as_f64().ok_or_else(|| format!("`{key}` must be a number")),
    }
}
