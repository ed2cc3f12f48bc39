// "/" and Escape focus the search box. The up and down arrows move through the box and the hits.

import { byId } from "./dom.js";

document.addEventListener("keydown", (event) => {
  if (event.isComposing || event.ctrlKey || event.metaKey || event.altKey) return;
  const box = byId("query");
  const stops = [box, ...byId("hits").querySelectorAll("summary")];
  const position = stops.indexOf(event.target);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const isTyping = event.target.matches("#query, #token");
  if (step && position >= 0) {
    event.preventDefault();
    stops[position + step]?.focus();
  } else if (!isTyping && ["/", "Escape"].includes(event.key)) {
    event.preventDefault();
    box.focus();
    box.select();
  }
});
