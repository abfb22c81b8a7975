//! The elements that hold whole parts, and their coupling to the flow around them.
//!
//! A step has two halves. First the flow is solved, with each discrete element stating its sending and receiving flow
//! at the ends where it meets a flow (`coupling`). Then whole parts move from event to event (`events`), with those
//! flows as constant rates at the boundary. A part that is partly across a boundary is a remainder in its
//! [`DiscreteElement`], so nothing is gained or lost.

mod cell;
pub(crate) mod coupling;
mod events;
mod load;
pub(crate) mod role;
pub(crate) mod single_lane;
pub(crate) mod surrogate;

use serde::{Deserialize, Serialize};

pub(crate) use self::cell::Cell;
use self::role::Roles;
use super::flow::network::Network;

/// The state of all elements of a plant that hold whole parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiscreteParts {
    /// Each element's whole parts, or None for an element that is modelled as a flow.
    pub cells: Vec<Option<Cell>>,
    /// For each edge out of a split by shares, the parts by which the edge is behind its share.
    #[serde(rename = "owed")]
    backlog: Vec<f64>,
}

impl DiscreteParts {
    pub fn empty(network: &Network, roles: &Roles) -> Self {
        let cells = roles.iter().map(|role| role.as_ref().map(Cell::new));
        Self { cells: cells.collect(), backlog: vec![0.0; network.edges.len()] }
    }
}
