//! A coarse map of where any viewer can see. It may call a place covered that is not, but never the reverse.

use glam::Vec3;

/// The map has this many cells a side, and repeats beyond that.
const SIDE: u32 = 512;
/// The widest view is this many cells from its centre to its edge.
const CELLS_IN_REACH: f32 = 4.0;

/// A box that holds all that one viewpoint can see.
#[derive(Clone, Copy, Debug)]
pub struct ViewBox {
    pub(crate) layer: u32,
    pub(crate) centre: Vec3,
    pub(crate) half_extent: Vec3,
}

/// The default covers everything.
#[derive(Default)]
pub(super) struct Coverage {
    /// A bit for each cell. It is empty if everything is covered.
    cells: Vec<u64>,
    axes: [usize; 2],
    cell_size: f32,
    cells_per_unit: f32,
}

impl Coverage {
    /// A map over two of the three axes.
    pub fn new(views: &[ViewBox], axes: [usize; 2]) -> Self {
        let reaches = views.iter().flat_map(|view| axes.map(|axis| view.half_extent[axis]));
        let cell_size = reaches.reduce(f32::max).unwrap_or(f32::MAX) / CELLS_IN_REACH;
        if !cell_size.is_normal() {
            return Self::default();
        }
        let cells = vec![0; (SIDE * SIDE / u64::BITS) as usize];
        let mut map = Self { cells, axes, cell_size, cells_per_unit: cell_size.recip() };
        for view in views {
            for bit in map.bits_in(view.layer, view.centre, view.half_extent + map.margin()) {
                map.cells[bit / 64] |= 1 << (bit % 64);
            }
        }
        map
    }

    /// How far beyond each view the map reaches at least. It allows for a master's aura and its top speed.
    pub fn margin(&self) -> f32 {
        self.cell_size / 2.0
    }

    #[inline]
    pub fn covers(&self, layer: u32, point: Vec3) -> bool {
        self.is_set(Self::bit(layer, self.cell(point)))
    }

    /// Whether it covers any place within a cell's width of `point`.
    pub fn is_near(&self, layer: u32, point: Vec3) -> bool {
        self.bits_in(layer, point, Vec3::splat(self.cell_size)).any(|bit| self.is_set(bit))
    }

    /// Whether it covers every place within `radius` of `centre`.
    pub fn covers_all(&self, layer: u32, centre: Vec3, radius: f32) -> bool {
        self.bits_in(layer, centre, Vec3::splat(radius)).all(|bit| self.is_set(bit))
    }

    #[inline]
    fn is_set(&self, bit: usize) -> bool {
        self.cells.get(bit / 64).is_none_or(|word| word & 1 << (bit % 64) != 0)
    }

    /// Rounding towards zero keeps the cells in order, and is far cheaper than rounding down.
    #[inline]
    fn cell(&self, point: Vec3) -> [i32; 2] {
        self.axes.map(|axis| (point[axis] * self.cells_per_unit) as i32)
    }

    /// Each layer has its origin somewhere else on the map.
    #[inline]
    fn bit(layer: u32, [column, row]: [i32; 2]) -> usize {
        let scattered = layer.wrapping_mul(0x9e37_79b9);
        let column = (column as u32).wrapping_add(scattered >> 23) % SIDE;
        let row = (row as u32).wrapping_add(scattered >> 12) % SIDE;
        (row * SIDE + column) as usize
    }

    fn bits_in(
        &self,
        layer: u32,
        centre: Vec3,
        half_extent: Vec3,
    ) -> impl Iterator<Item = usize> + use<> {
        // The padding covers rounding in a viewer's own distance test.
        let half_extent = half_extent * 1.0001 + centre.abs() * 1e-6;
        let (low, high) = (self.cell(centre - half_extent), self.cell(centre + half_extent));
        let span = move |axis: usize| (low[axis]..=high[axis]).take(SIDE as usize);
        span(1).flat_map(move |row| span(0).map(move |column| Self::bit(layer, [column, row])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_point_in_a_view_is_covered_and_few_others_are() {
        let mut rng = fastrand::Rng::with_seed(1);
        for scale in [1e-2, 1.0, 1e4] {
            let mut point =
                |side: f32| (Vec3::new(rng.f32(), rng.f32(), rng.f32()) * 2.0 - 1.0) * side * scale;
            let view =
                |layer| ViewBox { layer, centre: point(20_000.0), half_extent: point(100.0).abs() };
            let views = Vec::from_iter((0..50).map(view));
            let map = Coverage::new(&views, [0, 2]);
            let mut others = 0;
            for view in views.iter().cycle().take(5_000) {
                let offset = point(1.0) / scale * (view.half_extent + map.margin());
                assert!(map.covers(view.layer, view.centre + offset));
                others += u32::from(map.covers(view.layer, point(20_000.0)));
            }
            assert!(others < 150, "{others}");
        }
    }

    #[test]
    fn an_endless_view_covers_everything_and_no_view_covers_nothing() {
        let endless = ViewBox { layer: 0, centre: Vec3::ZERO, half_extent: Vec3::INFINITY };
        assert!(Coverage::new(&[endless], [0, 1]).covers(0, Vec3::splat(1e9)));
        assert!(!Coverage::new(&[], [0, 1]).is_near(0, Vec3::ZERO));
    }
}
