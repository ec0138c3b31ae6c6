// Starts the page, and shows the view that the address names.

import { byId } from "./dom.js";
import { explore, startExplore } from "./explore.js";
import { startRecords } from "./records.js";
import { startSolve } from "./solve.js";

function showView() {
  const current = location.hash === "#explore" ? "explore" : "solve";
  for (const view of ["solve", "explore"]) {
    byId(`${view}-view`).hidden = view !== current;
    byId(`to-${view}`).ariaCurrent = view === current ? "page" : null;
  }
  if (current === "explore") explore();
}

startSolve();
startRecords();
startExplore();
addEventListener("hashchange", showView);
showView();
