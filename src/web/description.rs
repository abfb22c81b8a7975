//! A plant's elements and geometry, for the dashboard to draw. It reveals nothing of the broker or the store.

use indexmap::{IndexMap, IndexSet};
use schemars::JsonSchema;
use serde::Serialize;

use crate::forecast::scene::rounded_point;
use crate::model::geometry::Segment;
use crate::model::is_limited;
use crate::plant::{ElementId, Kind, Plant};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Plant")]
pub(crate) struct PlantDescription {
    name: String,
    horizon_s: f64,
    /// The seconds between periodic forecasts.
    every_s: f64,
    /// The elements, in the order of the plant file.
    elements: Vec<Element>,
}

#[derive(Serialize, JsonSchema)]
struct Element {
    id: String,
    kind: Kind,
    to: Vec<String>,
    /// The element's column and row on the map, if the plant file gives them.
    position: Option<[u16; 2]>,
    /// The top rate or offer in the plant file, in parts a second. Null if unlimited.
    rate: Option<f64>,
    /// The most parts that the element holds. Null if unlimited.
    capacity: Option<f64>,
    length_m: Option<f64>,
    travel_s: f64,
    surface: Option<Surface>,
    /// For an assembly, the parts that one cycle takes from each element that feeds it.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    #[schemars(default)]
    needs: IndexMap<String, f64>,
    /// For a machine that takes things apart, the parts that one cycle hands to each element in `to`.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    #[schemars(default)]
    gives: IndexMap<String, f64>,
    /// The number of like stations, if there are several. `rate` and `capacity` are those of all together.
    #[serde(skip_serializing_if = "Option::is_none")]
    parallel: Option<f64>,
    /// The parts that start and leave together.
    #[serde(skip_serializing_if = "Option::is_none")]
    batch: Option<f64>,
    /// The crew that repairs the machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    crew: Option<String>,
    /// The elements by whose levels the machine's speed is controlled.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(default)]
    speed_set_by: Vec<String>,
}

/// A surface's geometry. Each point is x and y in metres.
#[derive(Serialize, JsonSchema)]
struct Surface {
    radius_m: f64,
    outline: Vec<[f64; 2]>,
    guides: Vec<[[f64; 2]; 2]>,
    entries: Vec<[[f64; 2]; 2]>,
    exits: Vec<[[f64; 2]; 2]>,
}

impl PlantDescription {
    pub fn of(plant: &Plant) -> Self {
        let elements = plant.ids().map(|id| Element::of(plant, id)).collect();
        Self {
            name: plant.name.clone(),
            horizon_s: plant.settings.horizon_s,
            every_s: plant.settings.forecast_period_s,
            elements,
        }
    }
}

impl Element {
    fn of(plant: &Plant, id: ElementId) -> Self {
        let (element, limited) = (&plant.elements[id], |amount: f64| is_limited(amount).then_some(amount));
        let lines = |lines: &[Segment]| lines.iter().map(|line| [line.from, line.to].map(rounded_point)).collect();
        let surface = plant.surface(id).map(|surface| &surface.layout.design).map(|design| Surface {
            radius_m: design.radius_m,
            outline: design.outline.0.iter().copied().map(rounded_point).collect(),
            guides: lines(&design.guides),
            entries: lines(&design.entries),
            exits: lines(&design.exits),
        });
        let (node, name) = (&plant.network.nodes[id], |other: ElementId| plant.id(other).to_owned());
        let watched: IndexSet<ElementId> = element.speed_rules.iter().map(|rule| rule.store).collect();
        Self {
            id: element.id.clone(),
            kind: element.kind,
            to: plant.network.successors(id).map(|next| plant.id(next).to_owned()).collect(),
            position: element.position,
            rate: limited(element.rate),
            capacity: limited(plant.link(id).capacity),
            length_m: element.length_m,
            travel_s: element.travel_s,
            surface,
            needs: plant.network.predecessors(id).map(name).zip(node.needs.iter().copied()).collect(),
            gives: plant.network.successors(id).map(name).zip(node.split.gives().iter().copied()).collect(),
            parallel: element.parallel,
            batch: element.batch.map(|batch| batch.size),
            crew: element.crew.map(|crew| plant.crews[crew].id.clone()),
            speed_set_by: watched.into_iter().map(name).collect(),
        }
    }
}
