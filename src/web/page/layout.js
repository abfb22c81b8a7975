// Gives each element a cell of a grid. Parts flow along a row, branches lie below it, and a line
// that is too long for the page turns round at its edge.

/**
 * Each element's successors and predecessors, as indices in plant file order.
 * @typedef {{ outs: number[][], ins: number[][] }} Graph
 */

/** @param {PlantElement[]} elements @returns {Graph} */
export function graphOf(elements) {
  const index = new Map(elements.map((element, i) => [element.id, i]));
  const outs = elements.map((element) => element.to.map((id) => index.get(id) ?? 0));
  const ins = elements.map(() => /** @type {number[]} */ ([]));
  outs.forEach((targets, from) => targets.forEach((to) => ins[to].push(from)));
  return { outs, ins };
}

/** The plant's connected components, each with its elements in plant file order. @param {Graph} graph */
function connectedComponents({ outs, ins }) {
  const seen = new Set();
  return outs.flatMap((_, first) => {
    if (seen.has(first)) return [];
    const component = new Set([first]);
    for (const node of component) [...outs[node], ...ins[node]].forEach((next) => component.add(next));
    component.forEach((node) => seen.add(node));
    return [[...component].sort((a, b) => a - b)];
  });
}

/**
 * Gives each element a layer: its longest path from a start, ignoring the edges that close loops.
 * @param {Graph} graph @param {number[]} starts
 */
function assignLayers({ outs, ins }, starts) {
  /** @type {Map<number, number>} */ const finished = new Map();
  const seen = new Set();
  for (const start of starts) {
    for (const path = seen.has(start) ? [] : [start]; path.length;) {
      const node = path[path.length - 1];
      seen.add(node);
      const next = outs[node].find((other) => !seen.has(other));
      if (next !== undefined) path.push(next);
      else finished.set(path.pop() ?? node, finished.size);
    }
  }
  /** @param {number} node */
  const onward = (node) => outs[node].filter((next) => (finished.get(next) ?? 0) < (finished.get(node) ?? 0));
  /** @type {number[]} */ const layer = [];
  for (const node of [...finished.keys()].reverse()) {
    layer[node] ??= 0;
    for (const next of onward(node)) layer[next] = Math.max(layer[next] ?? 0, layer[node] + 1);
  }
  // A feeder line is shifted downstream, so that it ends just before the element that it feeds.
  /** @param {number} node */
  const isFeeder = (node) => {
    let first = node;
    while (ins[first].length === 1 && outs[ins[first][0]].length === 1 && ins[first][0] !== node) first = ins[first][0];
    return ins[first].length === 0;
  };
  for (const node of finished.keys()) {
    const room = Math.min(...onward(node).map((next) => layer[next])) - 1;
    if (room > layer[node] && room < Infinity && isFeeder(node)) layer[node] = room;
  }
  return { layer, onward };
}

/**
 * Gives each element a lane (a row of the map). A chain of first successors stays in one lane.
 * @param {number[]} starts @param {number[]} layer @param {(node: number) => number[]} onward
 */
function assignLanes(starts, layer, onward) {
  /** @type {number[]} */ const lane = [];
  /** By lane, the ranges of layers that are taken. @type {Point[][]} */ const taken = [];
  const open = starts.map((first) => ({ first, from: layer[first], least: 0 })).reverse();
  for (let next = open.pop(); next; next = open.pop()) {
    const { first, from, least } = next;
    if (lane[first] !== undefined) continue;
    const chain = new Set([first]);
    for (const node of chain)
      onward(node)
        .filter((other) => lane[other] === undefined)
        .slice(0, 1)
        .forEach((other) => chain.add(other));
    const last = [...chain].at(-1) ?? first;
    const to = Math.max(layer[last], ...onward(last).map((join) => layer[join] - 1));
    let free = least;
    while (taken[free]?.some(([low, high]) => low <= to && from <= high)) free += 1;
    (taken[free] ??= []).push([from, to]);
    for (const node of chain) {
      lane[node] = free;
      open.push(
        ...onward(node)
          .map((branch) => ({ first: branch, from: layer[node] + 1, least: free }))
          .reverse(),
      );
    }
  }
  return lane;
}

/** @param {Graph} graph @param {number} columns The most columns that fit the page. */
function automaticLayout(graph, columns) {
  /** @type {GridPosition[]} */ const places = [];
  let rows = 0;
  for (const component of connectedComponents(graph)) {
    const starts = [...component.filter((node) => graph.ins[node].length === 0), ...component];
    const { layer, onward } = assignLayers(graph, starts);
    const lane = assignLanes(starts, layer, onward);
    const layers = Math.max(...component.map((node) => layer[node])) + 1;
    // A closed loop gets an even number of rows, so that it ends near its start.
    const isLoop = component.every((node) => graph.ins[node].length > 0) && layers >= 4;
    const fewest = Math.ceil(layers / columns);
    const bands = isLoop ? fewest + (fewest % 2) : fewest;
    const width = Math.ceil(layers / bands);
    for (let band = 0; band < bands; band++) {
      const members = component.filter((node) => Math.floor(layer[node] / width) === band);
      const heading = band % 2 ? -1 : 1;
      // On the way back the lanes are mirrored, so that their turns do not cross.
      const lanes = [...new Set(members.map((node) => lane[node]))].sort((a, b) => heading * (a - b));
      for (const node of members) {
        const along = layer[node] % width;
        places[node] = {
          column: heading > 0 ? along : width - 1 - along,
          row: rows + lanes.indexOf(lane[node]),
          heading,
        };
      }
      rows += lanes.length;
    }
  }
  return places;
}

/**
 * Lays elements out by the plant file's `position`. One without goes beside a neighbour that is placed.
 * @param {PlantElement[]} elements @param {Graph} graph
 */
function layoutFromPositions(elements, graph) {
  /** @type {Map<number, Point>} */ const cells = new Map();
  const taken = new Set();
  /** @param {number} node @param {Point} wish */
  const put = (node, [column, row]) => {
    if (cells.has(node)) return;
    while (taken.has(`${column} ${row}`)) row += 1;
    taken.add(`${column} ${row}`);
    cells.set(node, [column, row]);
  };
  elements.forEach(({ position }, node) => position && put(node, position));
  for (const component of connectedComponents(graph)) {
    if (!component.some((node) => cells.has(node)))
      put(component[0], [1, 1 + Math.max(...[...cells.values()].map((cell) => cell[1]))]);
    for (const [node, [column, row]] of cells) {
      graph.outs[node].forEach((next) => put(next, [column + 1, row]));
      graph.ins[node].forEach((before) => put(before, [column - 1, row]));
    }
  }
  const [column, row] = [0, 1].map((axis) => {
    const used = [...new Set([...cells.values()].map((cell) => cell[axis]))].sort((a, b) => a - b);
    return elements.map((_, node) => used.indexOf(cells.get(node)?.[axis] ?? 0));
  });
  return elements.map((_, node) => {
    const ways = [
      ...graph.outs[node].map((next) => column[next] - column[node]),
      ...graph.ins[node].map((before) => column[node] - column[before]),
    ];
    const way = ways.find((step) => Math.abs(step) === 1) ?? ways.find((step) => step !== 0) ?? 1;
    return { column: column[node], row: row[node], heading: Math.sign(way) };
  });
}

/** @param {PlantElement[]} elements @param {Graph} graph @param {number} columns @returns {GridPosition[]} */
export function layOut(elements, graph, columns) {
  return elements.some((element) => element.position)
    ? layoutFromPositions(elements, graph)
    : automaticLayout(graph, columns);
}
