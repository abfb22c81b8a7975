//! Extracts clips, which are unbroken runs of camera frames, from a log. The density model is fitted to them.

use crate::error::Result;
use crate::event::Report;
use crate::feed::Log;
use crate::model::geometry::Polygon;
use crate::optimize::density_fit::{Clip, FRAMES_PER_CLIP, FRAMES_PER_CROSSING};
use crate::plant::{ElementId, Plant};

/// The most clips that are kept. Those with the most parts win, as only piles reveal the model's parameters.
const MAX_CLIPS: usize = 4;

/// Returns the clips from the first camera that reports on surface `id`, and that camera's field of view. Frames count
/// only while the belts run at their nominal speed.
pub(crate) fn extract_clips(
    plant: &Plant,
    log: &mut Log,
    id: ElementId,
    crossing_s: f64,
) -> Result<Option<(Vec<Clip>, Polygon)>> {
    let (mut kept, mut clip, mut first) = (Vec::<Clip>::new(), Clip::new(), None);
    let (frame_interval_s, mut is_stopped, mut is_off_speed) = (crossing_s / FRAMES_PER_CROSSING as f64, false, false);
    let mut close = |clip: &mut Clip| {
        kept.extend(Some(std::mem::take(clip)).filter(|clip| clip.len() > 2));
        kept.sort_by_key(|clip| std::cmp::Reverse(clip.iter().map(|frame| frame.1.len()).sum::<usize>()));
        kept.truncate(MAX_CLIPS);
    };
    while let Some(event) = log.next_until(plant, None)? {
        match &event.report {
            _ if event.element != id => {}
            Report::State { state, .. } => is_stopped = state.is_stop(),
            Report::Rate(rate) => is_off_speed = (rate / plant.elements[id].rate - 1.0).abs() > 0.02,
            Report::Tracks(frame) => {
                let (camera, view, began) = first.get_or_insert_with(|| (frame.camera.clone(), frame.view, event.time));
                let (time_s, last_s) = (event.time.since(*began), clip.last().map_or(f64::MIN, |frame| frame.0));
                if (&frame.camera, &frame.view) == (camera, view) && time_s >= last_s + frame_interval_s {
                    if time_s > last_s + 5.0 * frame_interval_s || clip.len() == FRAMES_PER_CLIP {
                        close(&mut clip);
                    }
                    clip.push((time_s, frame.detections(plant).map(|detection| detection.at).collect()));
                }
            }
            _ => {}
        }
        if is_stopped || is_off_speed {
            close(&mut clip);
        }
    }
    close(&mut clip);
    let (Some((camera, view, _)), Ok(footprint)) = (first, plant.footprint(id)) else { return Ok(None) };
    Ok(Some((kept, footprint.visible_area(plant.camera_for_frame(id, camera.as_deref(), view), view))))
}
