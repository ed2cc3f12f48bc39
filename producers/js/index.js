export { changed, inserted } from "./src/events.js";
export { fold } from "./src/folding.js";
export { search } from "./src/search.js";
export { shardFor } from "./src/sharding.js";
