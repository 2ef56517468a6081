// What scripts add to the page: taking things out, tabs, and contents that follow the reader.
// Names from users' files only ever enter the page as text nodes.
"use strict";

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const button = (words, onclick, className = "") => make("button", { onclick, className }, words);

function save(name, href) {
  make("a", { href, download: name.replace(/[^\p{L}\p{N}.]+/gu, "-") }).click();
}

async function asPng(svg) {
  const image = make("img", { src: svg });
  await image.decode();
  const scale = 300 / 96; // dots an inch, over the screen's
  const canvas = make("canvas", { width: scale * image.width, height: scale * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.toDataURL();
}

/** Buttons that save the picture whose address `svg()` gives. */
function pictureButtons(name, svg) {
  return [
    button("SVG", () => save(`${name}.svg`, svg())),
    button("PNG", async () => save(`${name}.png`, await asPng(svg()))),
  ];
}

const cellsOf = (table) => [...table.rows].map((row) => [...row.cells].map((c) => c.textContent));

/** Copies as a table for a word processor, and as tab-separated text for anything else. */
function copyButton(table) {
  return button("Copy", async ({ target }) => {
    const text = cellsOf(table)
      .map((row) => row.join("\t"))
      .join("\n");
    const forms = { "text/html": table.outerHTML, "text/plain": text };
    const blobs = Object.entries(forms).map(([type, content]) => [
      type,
      new Blob([content], { type }),
    ]);
    try {
      await navigator.clipboard.write([new ClipboardItem(Object.fromEntries(blobs))]);
      target.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(table);
      target.textContent = "Selected: now copy it";
    }
    setTimeout(() => (target.textContent = "Copy"), 2000);
  });
}

/** Fills `bar` with a tab for each label, and calls `show` with the number of the chosen one. */
function tabs(bar, labels, show) {
  const choose = (chosen) => {
    [...bar.children].forEach((tab, i) => (tab.ariaSelected = i === chosen));
    show(chosen);
  };
  bar.append(
    ...labels.map((label, i) => make("button", { role: "tab", onclick: () => choose(i) }, label)),
  );
  choose(0);
}

for (const element of document.querySelectorAll(".scripted")) element.hidden = false;

for (const figure of document.querySelectorAll("figure")) {
  const [take, image, table] = [".take", "img", "table"].map((part) => figure.querySelector(part));
  take.append(
    ...(image ? pictureButtons(figure.dataset.name, () => image.src) : [copyButton(table)]),
  );
}

for (const item of document.querySelectorAll(".item:has(figure + figure)")) {
  const panes = [...item.children];
  const bar = make("div", { className: "tabs", role: "tablist" });
  item.prepend(bar);
  const show = (chosen) =>
    panes.forEach((pane, i) => pane.classList.toggle("folded", i !== chosen));
  tabs(
    bar,
    panes.map((pane) => pane.dataset.tab),
    show,
  );
}

{
  const sections = [...document.querySelectorAll("details.section")];
  document.getElementById("open-all").onclick = ({ target }) => {
    const open = sections.some((section) => !section.open);
    for (const details of document.querySelectorAll("details")) details.open = open;
    target.textContent = `${open ? "Close" : "Open"} all details`;
  };

  const reveal = (hash) => {
    const section = document.getElementById(hash.slice(1))?.closest("details");
    if (section) section.open = true;
  };
  for (const link of document.querySelectorAll("nav a")) link.onclick = () => reveal(link.hash);
  reveal(location.hash);

  const links = [...document.querySelectorAll("nav > ul > li > a")];
  const follow = () => {
    const top = (link) => document.querySelector(link.hash).getBoundingClientRect().top;
    const here = links.findLast((link) => top(link) < innerHeight / 4) ?? links[0];
    for (const link of links) link.parentElement.classList.toggle("here", link === here);
  };
  addEventListener("scroll", follow, { passive: true });
  follow();

  // Paper cannot unfold the notes.
  addEventListener("beforeprint", () => document.querySelector(".notes")?.setAttribute("open", ""));
}
