// The service's methods, by the names that it uses.

export const METHODS = {
  auto: "Automatic: the fastest route",
  optimal: "Optimal momentum",
  heavy_ball: "Heavy ball",
  heavy_ball_baseline: "Heavy ball, Gaussian tuning",
  refreshed: "New sketch each step",
  cg: "Conjugate gradients",
  sketch_and_solve: "Sketch and solve (approximate)",
  direct: "Direct solve",
};

export const methodName = (method) => METHODS[method] ?? method;
