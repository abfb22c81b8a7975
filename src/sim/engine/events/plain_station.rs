//! A short cut for the commonest arrangement: a single station between two stores, with no junction, assembly, batch,
//! scrap or restart delay. It makes the same moves as `moves`, without the search, in about a third of the time.
//!
//! Such a station waits for its stores' times itself, so the stores have no events of their own but their stops.

use super::layout::EventLayout;
use super::state::{Load, NEVER, RunState};
use crate::event::State;
use crate::model::simd::{fast_max, fast_min};
use crate::plant::ElementId;
use crate::sim::TIME_TOLERANCE_S;

/// Lets a station hand on its part and take the next as far as it can now, and schedules its next event.
#[inline(always)]
pub(super) fn serve(layout: &EventLayout, run: &mut RunState, id: ElementId, [before, after]: [ElementId; 2]) {
    let (now_s, element) = (run.now_s, &layout.elements[id]);
    let has_come = |time_s: f64| time_s <= now_s + TIME_TOLERANCE_S;
    let (state, wakes_s) = loop {
        let [station, infeed, outfeed] =
            run.elements.get_disjoint_mut([id.0, before.0, after.0]).expect("the three differ");
        if !station.is_running() {
            break (if station.is_stopped { State::Down } else { State::Running }, NEVER);
        }
        let reading = station.clock.read(now_s);
        if let Some(load) = station.loads.front() {
            let (due_s, store) = (station.clock.time_of(load.due), &layout.elements[after]);
            if !has_come(due_s) {
                break (State::Running, due_s);
            }
            let free_s = if outfeed.is_full(store) { NEVER } else { outfeed.clock.time_of(outfeed.entry_free_at) };
            if !has_come(free_s) {
                break (State::Blocked, free_s);
            }
            station.queued_part_s += fast_max(now_s - load.free_exit_s, 0.0);
            station.loads.clear();
            (station.level, station.left, station.record.last_exit_s) = (0.0, station.left + 1.0, now_s);
            let store_reading = outfeed.clock.read(now_s);
            outfeed.store_part(store, store_reading, now_s);
            (outfeed.level, outfeed.entered) = (outfeed.level + 1.0, outfeed.entered + 1.0);
            outfeed.entry_free_at = store_reading + store.entry_gap;
            run.unsettled.insert_if(outfeed.level == 1.0, store.exit_junction);
            if outfeed.is_full(store)
                && outfeed.record.first_full_s == NEVER
                && !std::mem::replace(&mut outfeed.is_changed, true)
            {
                run.changed.push(after);
            }
            run.moves += 1;
        }
        let store = &layout.elements[before];
        let due = if infeed.queued > 0.0 { 0.0 } else { infeed.loads.front().map_or(NEVER, |load| load.due) };
        let ready_s = infeed.clock.time_of(fast_max(due, infeed.last_exit_at + store.exit_gap));
        if !has_come(ready_s) {
            break (State::Starved, ready_s);
        }
        run.unsettled.insert_if(infeed.is_full(store), store.entry_junction);
        infeed.remove_parts(store, 1.0, now_s);
        let length = element.cycle.draw(&mut station.cycle_stream);
        let due_s = station.clock.time_of(reading + length);
        station.loads.push_back(Load { due: reading + length, free_exit_s: due_s, parts: 1.0 });
        (station.level, station.entered) = (1.0, station.entered + 1.0);
        station.begin_work(element, reading, length);
        run.moves += 1;
        if !has_come(due_s) {
            break (State::Running, due_s);
        }
    };
    let station = &mut run.elements[id];
    if state != station.record.state {
        station.record.change_state(state, now_s, layout.min_idle_s);
    }
    let interrupted_s = fast_min(station.switches_s, station.clock.time_of(station.fails_at));
    run.agenda.set(id, fast_max(fast_min(wakes_s, interrupted_s), now_s));
}
