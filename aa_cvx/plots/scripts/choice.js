// A menu that shows one of several options, such as the ranking at one accuracy.
"use strict";

for (const holder of document.querySelectorAll("[data-choice]")) {
  const options = [...holder.children];
  const names = options.map((option) => option.dataset.option);
  const show = (chosen) => options.forEach((option, i) => (option.hidden = i !== chosen));
  const first = names.indexOf(holder.dataset.chosen);
  const control = menu(holder.dataset.choice, names, show, first);
  holder.prepend(element("div", { className: "controls" }, control));
  show(first);
}
