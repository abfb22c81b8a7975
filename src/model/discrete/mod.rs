//! The elements that hold whole parts, and their coupling to the flow around them.
//!
//! A step has two halves. First the flow is solved, with each discrete element stating its sending and receiving flow
//! at the ends where it meets a flow (`coupling`). Then whole parts move from event to event (`events`), with those
//! flows as constant rates at the boundary. A part that is partly across a boundary is a remainder in its
//! [`DiscreteElement`], so nothing is gained or lost.

pub(crate) mod coupling;
mod element;
mod events;
pub(crate) mod role;
pub(crate) mod single_lane;
mod surface_parts;
pub(crate) mod surrogate;

use serde::{Deserialize, Serialize};

pub(crate) use self::element::DiscreteElement;
use self::role::DiscreteRoles;
use super::flow::network::Network;

/// The state of all elements of a plant that hold whole parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiscreteParts {
    /// Each element's whole parts, or None for an element that is modelled as a flow.
    #[serde(rename = "cells")]
    pub elements: Vec<Option<DiscreteElement>>,
    /// For each edge out of a split by shares, the parts by which the edge is behind its share.
    #[serde(rename = "owed")]
    share_deficits: Vec<f64>,
}

impl DiscreteParts {
    pub fn empty(network: &Network, roles: &DiscreteRoles) -> Self {
        let elements = roles.iter().map(|role| role.as_ref().map(DiscreteElement::new));
        Self { elements: elements.collect(), share_deficits: vec![0.0; network.edges.len()] }
    }
}
