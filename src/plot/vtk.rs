//! Legacy VTK files, which ParaView opens. Lengths are in metres, and a density of 1 is the closest packing.

use crate::model::geometry::Vec2;
use crate::model::surface::density::NodalMesh;
use crate::model::surface::density::raster::DensityRaster;
use crate::text::round;

const VTK_HEADER: &str = "# vtk DataFile Version 3.0\nTailback, simulated\nASCII\nDATASET";

fn scalar_section(name: &str, values: impl Iterator<Item = f64>) -> String {
    let values: String = values.map(|value| format!("{}\n", round(value, 5))).collect();
    format!("SCALARS {name} float 1\nLOOKUP_TABLE default\n{values}")
}

/// The geometry section of an unstructured grid. `kind` is VTK's number for the cell type.
fn unstructured_grid(points: &[Vec2], cells: &[Vec<usize>], kind: u8) -> String {
    let (count, places): (_, String) =
        (points.len(), points.iter().map(|at| format!("{} {} 0\n", round(at.x, 6), round(at.y, 6))).collect());
    let line =
        |cell: &Vec<usize>| cell.iter().fold(cell.len().to_string(), |line, point| format!("{line} {point}")) + "\n";
    let (lines, size): (String, usize) =
        (cells.iter().map(line).collect(), cells.iter().map(|cell| cell.len() + 1).sum());
    let (cells, kinds) = (cells.len(), format!("{kind}\n").repeat(cells.len()));
    format!(
        "{VTK_HEADER} UNSTRUCTURED_GRID\nPOINTS {count} float\n{places}CELLS {cells} {size}\n{lines}CELL_TYPES {cells}\n{kinds}POINT_DATA {count}\n"
    )
}

pub(crate) fn density_grid(picture: &DensityRaster) -> String {
    let DensityRaster { origin, pixel_m, columns, pixels } = picture;
    format!(
        "{VTK_HEADER} STRUCTURED_POINTS\nDIMENSIONS {} {} 1\nORIGIN {} {} 0\nSPACING {pixel_m} {pixel_m} {pixel_m}\nCELL_DATA {}\n{}{}",
        columns + 1,
        picture.rows() + 1,
        origin.x,
        origin.y,
        pixels.len(),
        scalar_section("density", pixels.iter().map(|pixel| pixel.unwrap_or(0.0))),
        scalar_section("inside", pixels.iter().map(|pixel| pixel.is_some().into())),
    )
}

pub(crate) fn density_mesh(mesh: &NodalMesh, values: &[f64]) -> String {
    unstructured_grid(&mesh.nodes, &mesh.sub_triangles, 5) + &scalar_section("density", values.iter().copied())
}

pub(crate) fn disc_points(centres: &[Vec2], radius_m: f64) -> String {
    let vertices: Vec<Vec<usize>> = (0..centres.len()).map(|disc| vec![disc]).collect();
    unstructured_grid(centres, &vertices, 1) + &scalar_section("radius", centres.iter().map(|_| radius_m))
}
