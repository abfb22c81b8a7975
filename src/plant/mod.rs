//! The plant file: reading it, checking it, and what it describes.

mod assembly;
mod cache;
pub(crate) mod camera;
pub(crate) mod connections;
pub(crate) mod crews;
pub(crate) mod density;
mod elements;
pub(crate) mod feed;
pub(crate) mod input;
mod lock_ups;
pub(crate) mod machine;
pub(crate) mod schema;
mod settings;
mod shapes;
pub(crate) mod speed_rules;
pub(crate) mod surface;
pub(crate) mod table;
#[cfg(test)]
mod tests;
pub(crate) mod topic;
pub(crate) mod units;
mod warnings;
mod wiring;

use std::borrow::Cow;
use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::de::DeTable;

use self::cache::SurfaceCache;
use self::camera::Camera;
use self::crews::Crew;
use self::feed::Feed;
use self::input::InputSettings;
use self::machine::Batch;
pub(crate) use self::settings::{MIN_FORECAST_PERIOD_S, Settings};
use self::speed_rules::SpeedRule;
use self::table::{SourceFile, Table};
use crate::error::{Error, Result};
use crate::model::End;
use crate::model::discrete::role::{self, DiscreteRole, DiscreteRoles, StorageKind, SurfaceModel};
use crate::model::flow::junction::Split;
use crate::model::flow::link::Link;
pub(crate) use crate::model::flow::network::ElementId;
use crate::model::flow::network::Network;
use crate::model::geometry::Polygon;
use crate::model::reliability::cycle_law::CycleLaw;
use crate::model::reliability::repair::RepairDistribution;
use crate::text;

const MAX_FILE_BYTES: usize = 4 << 20;

/// A production line, read from a plant file and found valid.
#[derive(Clone, Debug)]
pub struct Plant {
    pub(crate) name: String,
    pub(crate) step_s: f64,
    pub(crate) settings: Settings,
    /// The elements, in the order of the plant file.
    pub(crate) elements: Vec<Element>,
    pub(crate) network: Network,
    /// The role of each element that is modelled with whole parts.
    pub(crate) roles: DiscreteRoles,
    pub(crate) cameras: Vec<Camera>,
    pub(crate) crews: Vec<Crew>,
    /// The closed loops, each of which keeps its number of parts.
    pub(crate) closed_loops: Vec<Vec<ElementId>>,
    pub(crate) input: InputSettings,
    pub(crate) feeds: Vec<Feed>,
    /// Warnings about settings that are valid but probably not meant.
    pub(crate) warnings: Vec<String>,
    by_id: HashMap<String, ElementId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Source,
    Conveyor,
    Machine,
    Buffer,
    Surface,
    Sink,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Source => "source",
            Self::Conveyor => "conveyor",
            Self::Machine => "machine",
            Self::Buffer => "buffer",
            Self::Surface => "surface",
            Self::Sink => "sink",
        }
    }

    /// Whether parts queue on this kind of element, so that it can be full and have a tailback.
    pub fn stores_parts(self) -> bool {
        matches!(self, Self::Conveyor | Self::Buffer | Self::Surface)
    }

    /// Whether parts ride on a belt in this kind of element, so that they stop when the belt does.
    pub fn has_belt(self) -> bool {
        matches!(self, Self::Conveyor | Self::Surface)
    }
}

/// One element of the plant, in SI units. Its capacity and its junctions are in the plant's network.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Element {
    pub id: String,
    pub kind: Kind,
    /// The top rate in incoming parts per second, of all parallel stations together; for a source, the rate that it
    /// offers. A machine with `needs` or `gives` counts cycles in place of parts.
    pub rate: f64,
    /// The highest rate that inflow advice may ask of a source.
    pub max_rate: Option<f64>,
    pub travel_s: f64,
    pub length_m: Option<f64>,
    /// The length that one part takes up in its lane.
    pub pitch_m: Option<f64>,
    /// The number of parts in the element at the start.
    pub initial: f64,
    /// Whether the plant file gives `initial`, as opposed to leaving it at the default of zero.
    pub has_initial: bool,
    /// Where on a surface the `initial` parts are, if not at the exit.
    pub initial_area: Option<Polygon>,
    /// The standard deviation of a machine's cycle time, as a share of its mean.
    pub cycle_cv: f64,
    pub mtbf_s: Option<f64>,
    pub repair: Option<RepairDistribution>,
    pub restart_delay_s: f64,
    // The fingerprint omits the following fields at their defaults, so that stored states of plants without them stay
    // valid.
    #[serde(skip_serializing_if = "is_default")]
    pub cycle_law: CycleLaw,
    /// The number of like stations of a machine that has several.
    #[serde(skip_serializing_if = "is_default")]
    pub parallel: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    pub batch: Option<Batch>,
    #[serde(skip_serializing_if = "is_default")]
    pub speed_rules: Vec<SpeedRule>,
    /// The index in the plant's `crews` of the crew that repairs the machine.
    #[serde(skip_serializing_if = "is_default")]
    pub crew: Option<usize>,
    /// Whether a split by shares draws each part's branch, as opposed to taking turns.
    #[serde(skip_serializing_if = "is_default")]
    pub splits_by_chance: bool,
    /// The element's column and row on the dashboard's map. No state depends on it, so the fingerprint omits it.
    #[serde(skip)]
    pub position: Option<[u16; 2]>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Element {
    pub fn stations(&self) -> f64 {
        self.parallel.unwrap_or(1.0)
    }

    /// The parts that one station works on in a cycle.
    pub fn load_size(&self) -> f64 {
        self.batch.map_or(1.0, |batch| batch.size)
    }

    /// The parts that all stations together finish in the time of one cycle.
    pub fn parts_per_cycle(&self) -> f64 {
        self.stations() * self.load_size()
    }
}

/// Reads and decodes a TOML file in any encoding. `kind` names the file in errors, as in "plant file".
pub(crate) fn read_toml_file(path: &Path, kind: &str) -> Result<text::DecodedText> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|e| Error::input(format!("cannot read the {kind} {name}: {e}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::input(format!(
            "{name} is over {} MiB, which is the limit for a {kind}",
            MAX_FILE_BYTES >> 20
        )));
    }
    let decoded = text::decode(&bytes, None);
    Ok(if decoded.is_encoding_guessed {
        text::decode(&bytes, input::declared_encoding(&decoded.text))
    } else {
        decoded
    })
}

impl Plant {
    /// Reads a plant file. An error names the file, the line and what to do.
    ///
    /// Each surface is measured by simulation, which can take seconds. The figures are cached in the
    /// folder `TAILBACK_CACHE`, by default `tailback` in the user's cache folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_with_text(path.as_ref()).map(|(plant, _)| plant)
    }

    /// Like [`Plant::load`], but also returns the text of the plant file.
    pub(crate) fn load_with_text(path: &Path) -> Result<(Self, String)> {
        let (name, decoded) = (path.display().to_string(), read_toml_file(path, "plant file")?);
        let guess = decoded.is_encoding_guessed.then(|| text::guessed_encoding_warning(&name));
        let explain = |error| Error::input(guess.iter().fold(format!("{error}"), |error, guess| error + "\n" + guess));
        let mut plant =
            Self::parse(&SourceFile { name: &name, text: &decoded.text }, &SurfaceCache::on_disk()).map_err(explain)?;
        plant.warnings.extend(guess);
        Ok((plant, decoded.text))
    }

    /// Reads the content of a plant file. It touches no file, so surfaces are measured once per process.
    pub fn from_toml(text: &str) -> Result<Self> {
        Self::parse(&SourceFile { name: "plant", text }, &SurfaceCache::default())
    }

    /// The plant's name, which is also the second level of its MQTT topics.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Warnings about settings in the plant file that are valid, but probably not meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn parse(source: &SourceFile, cache: &SurfaceCache) -> Result<Self> {
        let document = source.parse()?;
        let empty = DeTable::new();
        let root = Table::root(source, "the plant file", document.get_ref());
        root.check_schema_keys::<schema::PlantFile>()?;
        let name = elements::read_name(root.require("name", "\"bottling\"")?)?;
        let settings = Settings::read(&root, &empty)?;
        let crews = crews::read_all(&root)?;
        let mut unwired = elements::read_all(&root, cache)?;
        let by_id = wiring::index_by_id(&unwired)?;
        crews::assign(&mut unwired, &crews)?;
        speed_rules::read_all(&mut unwired, &by_id)?;
        let (step_s, network) = wiring::build_network(&root, &unwired, &by_id, &settings)?;
        assembly::check_cycles_can_happen(&unwired, &network)?;
        let (elements, model_choices): (Vec<Element>, Vec<_>) =
            unwired.into_iter().map(|unwired_element| (unwired_element.element, unwired_element.model_choice)).unzip();
        let input = InputSettings::read(&root, &empty)?;
        let feed = |table: &Table| Feed::read(table, &elements, &input.time_format);
        let feeds = root.sections("feed")?.iter().map(feed).collect::<Result<_>>()?;
        let (roles, closed_loops) = (role::assign_roles(&network, &model_choices), network.closed_loops());
        let (cameras, warnings) = (Vec::new(), Vec::new());
        let mut plant = Self {
            name,
            step_s,
            settings,
            elements,
            network,
            roles,
            cameras,
            crews,
            closed_loops,
            input,
            feeds,
            warnings,
            by_id,
        };
        for table in root.sections("camera")? {
            plant.cameras.push(Camera::read(&table, &plant)?);
        }
        plant.warnings = warnings::collect(&plant);
        Ok(plant)
    }

    /// Finds the element called `id`, as `look_up` does. The error is a message that suggests a similar id.
    pub(crate) fn find(&self, id: &str) -> Result<ElementId, String> {
        self.look_up(id).ok_or_else(|| unknown_element_message(id, &self.elements))
    }

    /// Finds the element called `id`. Without an exact match, it ignores letter case and treats spaces, hyphens and
    /// underscores alike, provided that only one element matches.
    pub(crate) fn look_up(&self, id: &str) -> Option<ElementId> {
        self.by_id.get(id).copied().or_else(|| {
            let mut alike = self.ids().filter(|&other| text::same_name(self.id(other), id));
            alike.next().filter(|_| alike.next().is_none())
        })
    }

    /// How long an element may go without events of type `kind` before its data is stale, if a feed sets a limit.
    pub(crate) fn stale_after_s(&self, id: ElementId, kind: &str) -> Option<f64> {
        let feeds = self.feeds.iter().filter(|feed| feed.event_type().is_none_or(|own| own == kind));
        feeds.filter_map(|feed| feed.stale_after_s.filter(|_| feed.may_report_on(self.id(id)))).reduce(f64::max)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = ElementId> + use<> {
        self.network.ids()
    }

    pub(crate) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = ElementId> {
        self.ids().filter(move |&id| self.elements[id].kind == kind)
    }

    pub(crate) fn id(&self, id: ElementId) -> &str {
        &self.elements[id].id
    }

    pub(crate) fn link(&self, id: ElementId) -> &Link {
        &self.network.nodes[id].link
    }

    /// The first machine on each path from `id`: downstream if `end` is the exit, upstream if it is the entry.
    pub(crate) fn next_machines(&self, id: ElementId, end: End) -> Vec<ElementId> {
        self.reachable_from(id, end, |other| self.elements[other].kind != Kind::Machine)
            .into_iter()
            .filter(|&other| self.elements[other].kind == Kind::Machine)
            .collect()
    }

    /// All other elements that can be reached from `id` by its `end`, nearest first. The search continues only through
    /// elements that `lets_pass` accepts.
    pub(crate) fn reachable_from(
        &self,
        id: ElementId,
        end: End,
        lets_pass: impl Fn(ElementId) -> bool,
    ) -> Vec<ElementId> {
        let (mut reached, mut seen, mut open) = (Vec::new(), vec![false; self.elements.len()], VecDeque::from([id]));
        seen[id] = true;
        while let Some(from) = open.pop_front() {
            let node = &self.network.nodes[from];
            for edge in (if end == End::Exit { &node.out_edges } else { &node.in_edges })
                .iter()
                .map(|&edge| self.network.edges[edge])
            {
                let other = if end == End::Exit { edge.to } else { edge.from };
                if !std::mem::replace(&mut seen[other], true) {
                    reached.push(other);
                    open.extend(lets_pass(other).then_some(other));
                }
            }
        }
        reached
    }

    /// The conveyor or buffer at the start of `edge`, if several parts can be taken from its queue at once. That needs
    /// one that accumulates and feeds nothing else.
    pub(crate) fn queue_feeding(&self, edge: usize) -> Option<ElementId> {
        assembly::queue_feeding(&self.network, |id| self.elements[id].kind, edge)
    }

    /// The elements whose stop can leave `machine` without room (for its exit) or without parts (for its entry), nearest
    /// first. Each comes with the neighbour of `machine` through which it acts. An assembly also waits for its other
    /// inputs, and a machine that takes parts apart for room on its other branches.
    pub(crate) fn possible_stop_causes(&self, machine: ElementId, end: End) -> Vec<(ElementId, ElementId)> {
        let neighbours = |id: ElementId, end: End| -> Vec<ElementId> {
            if end == End::Exit {
                self.network.successors(id).collect()
            } else {
                self.network.predecessors(id).collect()
            }
        };
        let (mut causes, mut seen) = (Vec::new(), vec![[false; 2]; self.elements.len()]);
        seen[machine] = [true; 2];
        let mut open: VecDeque<_> = neighbours(machine, end).into_iter().map(|id| (id, end, machine, id)).collect();
        while let Some((id, end, came_from, through)) = open.pop_front() {
            if std::mem::replace(&mut seen[id][usize::from(end == End::Exit)], true) {
                continue;
            }
            causes.push((id, through));
            open.extend(neighbours(id, end).into_iter().map(|next| (next, end, id, through)));
            let node = &self.network.nodes[id];
            let (other_end, is_coupled) = match end {
                End::Exit => (End::Entry, node.is_assembly()),
                End::Entry => (End::Exit, !node.split.gives().is_empty()),
            };
            let others = neighbours(id, other_end).into_iter().filter(|&other| is_coupled && other != came_from);
            open.extend(others.map(|other| (other, other_end, id, through)));
        }
        causes
    }

    /// The index in `closed_loops` of the loop that contains element `id`.
    pub(crate) fn closed_loop_of(&self, id: ElementId) -> Option<usize> {
        self.closed_loops.iter().position(|closed_loop| closed_loop.contains(&id))
    }

    pub(crate) fn has_surfaces(&self) -> bool {
        self.of_kind(Kind::Surface).next().is_some()
    }

    pub(crate) fn surface(&self, id: ElementId) -> Option<&SurfaceModel> {
        if let Some(DiscreteRole { storage: StorageKind::Surface(surface), .. }) = &self.roles[id] {
            Some(surface)
        } else {
            None
        }
    }

    /// The longest free travel time through the plant, going round no loop twice.
    pub(crate) fn longest_travel_s(&self) -> f64 {
        self.network.longest_paths(|id| self.elements[id].travel_s).into_iter().fold(0.0, f64::max)
    }

    /// A copy of the plant with a time step of up to `step_s`, for long ensembles. The step is limited only by belts
    /// that do not accumulate or that close a loop, since those need a whole step to cross.
    pub(crate) fn with_coarser_step(&self, step_s: f64) -> Self {
        let nodes = self.network.nodes.iter().zip(&self.elements);
        let limits = nodes
            .filter(|(node, _)| node.link.non_accumulating || !node.allows_pass_through)
            .map(|(_, element)| element.travel_s);
        let factor = (limits.fold(step_s, f64::min) / self.step_s).floor().max(1.0);
        let mut plant = self.clone();
        plant.step_s *= factor;
        plant.network.nodes.iter_mut().for_each(|node| node.link.travel_steps /= factor);
        plant
    }

    /// A copy of the plant with other capacities. A conveyor keeps its travel time, as one
    /// with more lanes would.
    pub(crate) fn with_capacities(&self, capacities: impl Iterator<Item = (ElementId, f64)>) -> Self {
        let mut plant = self.clone();
        for (id, capacity) in capacities {
            let (element, link) = (&mut plant.elements[id], &mut plant.network.nodes[id].link);
            let scaled = |level: f64| if link.capacity > 0.0 { level / link.capacity * capacity } else { capacity };
            (link.stop_level, link.restart_level, link.capacity) =
                (scaled(link.stop_level), scaled(link.restart_level), capacity);
            if element.travel_s > 0.0 {
                element.rate = capacity / element.travel_s;
            }
            if let Some(DiscreteRole { storage: StorageKind::SingleLane(lane), .. }) = &mut plant.roles[id] {
                lane.length_pitches = capacity;
            }
        }
        plant
    }

    /// The plant with other shares at the given splits. It is only copied if there are any.
    pub(crate) fn with_split_shares<'a>(&self, splits: impl Iterator<Item = (ElementId, &'a [f64])>) -> Cow<'_, Self> {
        let mut plant = Cow::Borrowed(self);
        splits.for_each(|(id, shares)| plant.to_mut().network.nodes[id].split = Split::Shares(shares.to_vec()));
        plant
    }

    /// A hash of the model. Two plants have the same fingerprint if a twin's state is valid for both.
    pub(crate) fn fingerprint(&self) -> String {
        let Settings { min_stop_s, learn, advise, .. } = self.settings;
        let model =
            (self.step_s, (min_stop_s, learn, advise), &self.elements, &self.network, &self.roles, &self.cameras);
        format!("{:016x}", text::stable_hash(&serde_json::json!(model).to_string()))
    }
}

fn unknown_element_message<'a>(id: &str, elements: impl IntoIterator<Item = &'a Element>) -> String {
    let hint = text::suggest_nearest(id, elements.into_iter().map(|element| element.id.as_str()));
    format!("unknown element {}; {hint}", text::quote(id))
}
