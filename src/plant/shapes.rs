//! Points, lines and areas in a plant file.

use super::table::Value;
use super::units::Dimension;
use crate::error::Result;
use crate::model::geometry::{Polygon, Segment, Vec2};

/// The most points in a line or polygon. More would make every simulation step slow.
const MAX_SHAPE_POINTS: usize = 500;

impl Value<'_> {
    pub(crate) fn point(&self, dimension: Dimension) -> Result<Vec2> {
        match self.list().as_deref() {
            Some([x, y]) => Ok(Vec2::new(x.quantity(dimension)?, y.quantity(dimension)?)),
            _ => Err(self.error(format!("a point of `{}` is written [x, y], as in [1.5, \"20 cm\"]", self.key))),
        }
    }

    /// Reads a list of at least `min_points` points, dropping consecutive duplicates.
    pub(crate) fn points(&self, min_points: usize) -> Result<Vec<Vec2>> {
        let wanted =
            || self.must_be(format!("a list of {min_points} to {MAX_SHAPE_POINTS} different points, each as [x, y]"));
        let items = self.list().ok_or_else(wanted)?;
        let mut points = items.iter().map(|item| item.point(Dimension::Length)).collect::<Result<Vec<_>>>()?;
        points.dedup_by(|a, b| (*a - *b).norm() < 1e-9);
        if (min_points..=MAX_SHAPE_POINTS).contains(&points.len()) { Ok(points) } else { Err(wanted()) }
    }

    pub(crate) fn segment(&self) -> Result<Segment> {
        match self.points(2)?[..] {
            [from, to] => Ok(Segment { from, to }),
            _ => Err(self.must_be("a straight line, as [[x1, y1], [x2, y2]]")),
        }
    }

    /// Reads a polygon, and orders its corners anticlockwise whichever way round they are written.
    pub(crate) fn polygon(&self) -> Result<Polygon> {
        let mut polygon = Polygon(self.points(3)?);
        let first = polygon.0[0];
        polygon.0.pop_if(|last| (*last - first).norm() < 1e-9);
        if polygon.crosses_itself() || polygon.signed_area().abs() < 1e-12 {
            return Err(
                self.error(format!("`{}` crosses itself or has no area; list its corners in order round it", self.key))
            );
        }
        if polygon.signed_area() < 0.0 {
            polygon.0.reverse();
        }
        Ok(polygon)
    }

    /// Splits a value that is either one polyline or a list of polylines into one value for each polyline.
    pub(crate) fn polylines(&self) -> Vec<Self> {
        let first = |value: &Self| value.list().and_then(|items| items.first().copied());
        let is_one_line = first(self).is_some_and(|point| first(&point).is_none_or(|x| x.list().is_none()));
        if is_one_line { vec![*self] } else { self.one_or_many() }
    }
}
