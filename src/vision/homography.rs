//! The projective map from a camera's pixels to a flat belt, fitted by the direct linear transformation on normalised
//! points. It corrects for a slanted view, but not for lens distortion.

use nalgebra::{Matrix3, SMatrix, SVector, Vector3};
use serde::Serialize;

use crate::model::geometry::Vec2;

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Homography {
    forward: Matrix3<f64>,
    #[serde(rename = "back")]
    inverse: Matrix3<f64>,
}

impl Homography {
    /// Fits the map to pairs of a pixel and a belt position, by least squares. None unless the pairs determine the map,
    /// which takes four with no three in a line, in an arrangement that a camera can see.
    pub fn fit(pairs: &[(Vec2, Vec2)]) -> Option<Self> {
        let (from, to) = (
            normalising_transform(pairs.iter().map(|pair| pair.0))?,
            normalising_transform(pairs.iter().map(|pair| pair.1))?,
        );
        let mut normal = SMatrix::<f64, 9, 9>::zeros();
        for (pixel, place) in pairs {
            let (p, q) = (from * pixel.push(1.0), to * place.push(1.0));
            for row in [
                [p.x, p.y, 1.0, 0.0, 0.0, 0.0, -q.x * p.x, -q.x * p.y, -q.x],
                [0.0, 0.0, 0.0, p.x, p.y, 1.0, -q.y * p.x, -q.y * p.y, -q.y],
            ] {
                normal += SVector::from(row).kronecker(&SVector::from(row).transpose());
            }
        }
        let eigen = normal.try_symmetric_eigen(f64::EPSILON, 1000)?;
        let fitted = Matrix3::from_row_slice(eigen.eigenvectors.column(eigen.eigenvalues.imin()).as_slice());
        let undecided = eigen.eigenvalues.iter().filter(|&&value| value < 1e-9 * eigen.eigenvalues.max()).count() > 1;
        if undecided || fitted.determinant().abs() < 1e-6 {
            return None;
        }
        // The sign is chosen so that points in front of the camera have a positive homogeneous coordinate.
        let forward = to.try_inverse()? * fitted * from * fitted.m33.signum();
        let map = Self { forward, inverse: forward.try_inverse()? };
        pairs.iter().all(|(pixel, _)| map.belt_position(*pixel).is_some()).then_some(map)
    }

    /// Maps a pixel to a position on the belt. None for pixels at or beyond the horizon.
    pub fn belt_position(&self, pixel: Vec2) -> Option<Vec2> {
        from_homogeneous(self.forward * pixel.push(1.0))
    }

    pub fn pixel_position(&self, place: Vec2) -> Option<Vec2> {
        from_homogeneous(self.inverse * place.push(1.0))
    }
}

fn from_homogeneous(point: Vector3<f64>) -> Option<Vec2> {
    (point.z > 1e-12).then(|| point.xy() / point.z)
}

/// Returns the transform that moves the points' centroid to the origin and scales their mean distance from it to one.
fn normalising_transform(points: impl ExactSizeIterator<Item = Vec2> + Clone) -> Option<Matrix3<f64>> {
    let count = points.len() as f64;
    let centre = points.clone().sum::<Vec2>() / count;
    let spread = points.map(|point| (point - centre).norm()).sum::<f64>() / count;
    (spread > 0.0).then(|| Matrix3::new_translation(&-centre).append_scaling(1.0 / spread))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Projects a belt position through a pinhole camera that is 2 m above the belt and looks along it at a slant.
    fn pinhole_pixel(place: Vec2) -> Vec2 {
        let depth = 0.6 * place.x + 0.8 * 2.0;
        Vec2::new(960.0 + 1400.0 * place.y / depth, 540.0 + 1400.0 * (0.6 * 2.0 - 0.8 * place.x) / depth)
    }

    fn calibration_pairs(places: &[(f64, f64)]) -> Vec<(Vec2, Vec2)> {
        places.iter().map(|&(x, y)| (pinhole_pixel(Vec2::new(x, y)), Vec2::new(x, y))).collect()
    }

    #[test]
    fn four_or_more_points_recover_a_slanted_camera() {
        let places = [(0.5, -0.4), (3.0, -0.4), (3.0, 0.4), (0.5, 0.4), (1.0, 0.1), (2.0, -0.2)];
        for count in [4, 6] {
            let (map, elsewhere) =
                (Homography::fit(&calibration_pairs(&places[..count])).unwrap(), Vec2::new(1.7, 0.25));
            assert!((map.belt_position(pinhole_pixel(elsewhere)).unwrap() - elsewhere).norm() < 1e-9);
            assert!((map.pixel_position(elsewhere).unwrap() - pinhole_pixel(elsewhere)).norm() < 1e-6);
            assert_eq!(map.belt_position(Vec2::new(960.0, -2000.0)), None);
        }
    }

    #[test]
    fn points_in_a_line_or_in_the_wrong_order_are_refused() {
        assert!(Homography::fit(&calibration_pairs(&[(0.5, 0.0), (1.0, 0.0), (2.0, 0.0), (1.0, 0.4)])).is_none());
        let mut swapped = calibration_pairs(&[(0.5, -0.4), (3.0, -0.4), (3.0, 0.4), (0.5, 0.4)]);
        (swapped[0].1, swapped[1].1) = (swapped[1].1, swapped[0].1);
        assert!(Homography::fit(&swapped).is_none());
    }
}
