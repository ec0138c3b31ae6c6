// Tables that become lists of records when their columns do not fit side by side.

function arrange(holder) {
  holder.classList.remove("stacked");
  holder.classList.toggle("stacked", holder.scrollWidth > holder.clientWidth);
}

export function startRecords() {
  for (const holder of document.querySelectorAll(".records")) {
    new ResizeObserver(() => requestAnimationFrame(() => arrange(holder))).observe(holder);
    new MutationObserver(() => arrange(holder)).observe(holder.firstElementChild, { childList: true });
  }
}
