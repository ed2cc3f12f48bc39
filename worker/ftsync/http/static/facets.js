// The check boxes that narrow a search. A choice is a column and one of its values.

import { asText, byId, columnNamed, draw, element } from "./dom.js";

export const SAMPLE_SIZE = 50;
const MAX_FACETS = 6;
const MAX_VALUES = 8;

// Picks the columns to count: lists, and columns whose values repeat in the sample. Counts of dates
// or ids would be useless.
export function facetColumns(index, sample) {
  const repeats = (read) => {
    const values = sample.map(read).map(asText).filter(Boolean);
    return new Set(values).size * 2 <= values.length && values.length > 0;
  };
  const columns = [
    ...index.lists,
    ...index.key.filter((_, n) => n < index.key.length - 1 && repeats((hit) => hit.key[n])),
    ...index.unindexed.filter((name) => repeats(({ fields }) => fields[columnNamed(fields, name)])),
  ];
  return [...new Set(columns)].filter((name) => !name.includes(",")).slice(0, MAX_FACETS);
}

export function showFacets(facets, choices, onChange) {
  const same = (one) => (other) => JSON.stringify(one) === JSON.stringify(other);
  const box = (choice, count) => {
    const checked = choices.some(same(choice));
    const onchange = () =>
      onChange(checked ? choices.filter((other) => !same(choice)(other)) : [...choices, choice]);
    return element(
      "label",
      {},
      element("input", { type: "checkbox", id: JSON.stringify(choice), checked, onchange }),
      element("span", { dir: "auto" }, asText(choice[1])),
      element("small", {}, count.toLocaleString("en")),
    );
  };
  const groups = [...new Set([...Object.keys(facets), ...choices.map(([column]) => column)])]
    .map((column) => {
      const counts = new Map(facets[column]);
      // Show a chosen value even if it has no matches, so that the user can clear it.
      const chosen = choices.filter(([own]) => own === column).map(([, value]) => value);
      const values = new Set([...[...counts.keys()].slice(0, MAX_VALUES), ...chosen]);
      return [column, [...values].map((value) => [value, counts.get(value) ?? 0])];
    })
    .filter(([, counts]) => counts.length);
  byId("narrow").hidden = !groups.length;
  draw(byId("facets"), [groups, choices], () =>
    groups.map(([column, counts]) =>
      element(
        "fieldset",
        {},
        element("legend", {}, column),
        ...counts.map(([value, count]) => box([column, value], count)),
      ),
    ),
  );
}
