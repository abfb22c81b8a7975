// What the page reads of the API's answers. /api/v1/openapi.json describes them in full.

type Point = [number, number];
type ById<T> = Record<string, T>;
type Quantiles = { p10: number | null; p50: number | null; p90: number | null };
type Output = { mean: number; p10: number; p90: number };

interface Surface {
  radius_m: number;
  outline: Point[];
  guides: Point[][];
  exits: Point[][];
}
interface PlantElement {
  id: string;
  kind: "source" | "conveyor" | "machine" | "buffer" | "surface" | "sink";
  to: string[];
  position: Point | null;
  rate: number | null;
  capacity: number | null;
  length_m: number | null;
  surface: Surface | null;
  needs?: ById<number>;
  gives?: ById<number>;
  parallel?: number;
  batch?: number;
  crew?: string;
  speed_set_by?: string[];
}
interface Plant {
  name: string;
  horizon_s: number;
  every_s: number;
  elements: PlantElement[];
}

interface ElementForecast {
  state?: string;
  offer?: number;
  output?: Output;
  parts?: number;
  parts_min?: number;
  parts_max?: number | null;
  tailback_m?: number | null;
  cause?: string | null;
  p_stopped?: number;
  grace_s?: number | null;
  p_full?: number;
  full_in_s?: Quantiles;
  p_blocked?: number;
  blocked_in_s?: Quantiles;
  p_starved?: number;
  starved_in_s?: Quantiles;
  missing_input?: string;
}
interface Advice {
  offer: number;
  plan: { from_s: number; rate: number }[];
  counted: boolean;
}
interface Learned {
  rate?: number;
  stops?: number;
  mtbf_s?: number | null;
  mttr_s?: number;
  split?: number[];
  split_by?: string;
  miscount?: number;
  short_stops?: { every_s: number; length_s: number };
  capacity?: number;
  travel_s?: number;
}
interface Forecast {
  time: string;
  valid_until: string;
  stale: boolean;
  horizon_s: number;
  elements: ById<ElementForecast>;
  output: Output;
  bottleneck: string | null;
  inflow: {
    sources: ById<Advice>;
    saves_queued_part_s: number;
    costs_output: number;
    long_run?: { saves_queued: number; output_loss: number };
  };
  learned: ById<Learned>;
  stale_feeds: string[];
  warnings: string[];
}

interface ElementSample {
  state?: string;
  parts?: number;
  tailback?: number;
  density?: number[];
}
interface Stop {
  element: string;
  kind: string;
  unreported?: boolean;
  begins_in_s: number | null;
  ends_in_s: Quantiles;
}
interface Threat {
  element: string;
  kind: string;
  cause: string;
  missing_input?: string;
  in_s: number;
  chance: number;
}
interface Particles {
  free: Point[];
  held: Point[];
  detections: Point[];
  density?: { origin: Point; pixel_m: number; columns: number; percent: number[] };
}
interface Scene {
  time: string;
  elements: ById<ElementSample>;
  particles: ById<Particles>;
  stops: Stop[];
  threats: Threat[];
  releases: ById<number>;
}
interface RawTimeSeries {
  times: string[];
  elements: ById<ElementSample[]>;
  bands?: ById<number[][]>;
}
/** Samples of each element over time. Times are seconds since the Unix epoch. */
interface TimeSeries {
  times: number[];
  elements: Map<string, ElementSample[]>;
  bands: Map<string, number[][]>;
}
interface WhatIf {
  real: Forecast;
  forecast: Forecast;
  future: RawTimeSeries;
  stops: Stop[];
  threats: Threat[];
}

interface Status {
  plants: string[];
  trouble: string | null;
  age_s: number | null;
  replay_speed: number | null;
  rejected: { count: number; recent: { received: string; topic: string; cause: string; payload: string }[] };
  demo: {
    follows_advice: boolean;
    queued_part_s: number;
    saved_part_s: number;
    output: number;
    lost_output: number;
  } | null;
}
interface Scores {
  horizon_s: number;
  score: ById<{
    mean_output: number;
    mae: number;
    naive_mae: number | null;
    mean_so_far_mae: number | null;
    coverage: number;
  }>;
  stop_score: {
    hits: number;
    misses: number;
    false_alarms: number;
    warning_s: number | null;
    repair_coverage: number | null;
  };
}

/** All that the page needs to draw a plant. */
interface LiveState {
  plant: Plant;
  forecast: Forecast;
  scene: Scene;
  time: number;
}
/** A run of text in which element ids are DOM nodes of their own. */
type InlineContent = (string | Node)[];
/** An element's cell on the map. Columns and rows count from 0. `heading` is 1 for left to right, and -1 for the other way. */
interface GridPosition {
  column: number;
  row: number;
  heading: number;
}
