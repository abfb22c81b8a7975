//! Caches the measured rate, capacity and travel time of each surface, as measuring can take minutes. The measurement
//! is deterministic, so a cache that is missing or cannot be written only costs time.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use crate::model::surface::density;
use crate::model::surface::density::model::DensityModel;
use crate::model::surface::discs::layout::SurfaceLayout;
use crate::model::surface::discs::measure::{MODEL_VERSION, Measured, measure};
use crate::text::stable_hash;

static MEASUREMENTS_IN_MEMORY: Mutex<BTreeMap<u64, Measured>> = Mutex::new(BTreeMap::new());

/// A cache of surface measurements, kept in the process's memory and optionally in a folder.
#[derive(Default)]
pub(crate) struct SurfaceCache(Option<PathBuf>);

impl SurfaceCache {
    /// A cache in the folder `TAILBACK_CACHE`, or else in the service's or the user's cache folder.
    pub fn on_disk() -> Self {
        let path = |name: &str| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let users =
            || path("XDG_CACHE_HOME").or_else(|| path("LOCALAPPDATA")).or_else(|| Some(path("HOME")?.join(".cache")));
        Self(path("TAILBACK_CACHE").or_else(|| path("CACHE_DIRECTORY")).or_else(|| Some(users()?.join("tailback"))))
    }

    /// The cached measurement of a surface, made now if there is none. `None` if no parts come out in the trial.
    pub(super) fn get_or_measure(
        &self,
        layout: &SurfaceLayout,
        density_model: Option<&DensityModel>,
    ) -> Option<Measured> {
        let key = stable_hash(
            &serde_json::json!([MODEL_VERSION, env!("CARGO_PKG_VERSION"), layout, density_model]).to_string(),
        );
        let memory = || MEASUREMENTS_IN_MEMORY.lock().unwrap_or_else(PoisonError::into_inner);
        let known = memory().get(&key).copied();
        let measured = known.or_else(|| self.read(key)).or_else(|| {
            let parts = layout.packing_capacity(None);
            if density_model.map_or(parts > 1000, |density_model| density_model.scheme.points.len() > 30_000) {
                tracing::info!("measuring a surface for about {parts} parts, once; this can take minutes");
            }
            density_model
                .map_or_else(|| measure(layout), |density_model| density::measure::measure(layout, density_model))
                .inspect(|measured| _ = self.write(key, measured))
        })?;
        memory().insert(key, measured);
        Some(measured)
    }

    fn file_path(&self, key: u64) -> Option<PathBuf> {
        Some(self.0.as_ref()?.join(format!("surface-{key:016x}.json")))
    }

    /// Reads a measurement from its cache file. A damaged file fails its checksum and is ignored.
    fn read(&self, key: u64) -> Option<Measured> {
        let (measured, check): (Measured, u64) =
            serde_json::from_slice(&std::fs::read(self.file_path(key)?).ok()?).ok()?;
        (check == stable_hash(&format!("{measured:?}"))).then_some(measured)
    }

    fn write(&self, key: u64, measured: &Measured) -> Option<()> {
        std::fs::create_dir_all(self.0.as_ref()?).ok()?;
        let content = serde_json::json!([measured, stable_hash(&format!("{measured:?}"))]);
        std::fs::write(self.file_path(key)?, content.to_string()).ok()
    }
}
