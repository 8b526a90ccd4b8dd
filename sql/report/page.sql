-- The page around the report: its style, its search, and the policy that lets nothing else run or load.

CREATE FUNCTION cc.report_style() RETURNS text
LANGUAGE sql IMMUTABLE
RETURN $css$
:root { --ink: #1c2433; --dim: #5b667a; --line: #dfe4ec; --wash: #f5f7fa; --accent: #2456c7; --good: #17694a; }
* { box-sizing: border-box; }
[hidden] { display: none !important; }
html { scroll-padding-top: 76px; }
body { margin: 0; background: var(--wash); color: var(--ink); font: 14px/1.5 system-ui, "Segoe UI", sans-serif; }
header { position: sticky; top: 0; z-index: 1; display: flex; flex-wrap: wrap; gap: 4px 16px; align-items: center;
         padding: 12px 24px; background: #16213a; color: #fff; }
header h1 { margin: 0; font-size: 19px; }
header p { flex: 1; margin: 0; color: #b9c4da; }
header input { width: 290px; max-width: 100%; padding: 7px 12px; border: 0; border-radius: 6px; font: inherit; }
nav { position: fixed; top: 74px; bottom: 0; width: 232px; padding: 0 0 24px 16px; overflow-y: auto; }
nav a { display: block; padding: 4px 8px; border-radius: 6px; color: var(--dim); text-decoration: none;
        overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }
nav a:hover { background: #e6ebf5; color: var(--accent); }
nav a.H2 { margin-top: 8px; color: var(--ink); font-weight: 600; }
main { max-width: 1400px; margin-left: 232px; padding: 0 24px 32px 16px; overflow-wrap: anywhere; }
h2 { margin: 20px 0 12px; font-size: 21px; }
h3 { margin: 0; font-size: 16px; }
section, .tiles div { border: 1px solid var(--line); border-radius: 10px; background: #fff; }
section { margin-top: 14px; padding: 14px 18px; }
.about { margin: 0 0 8px; }
.about, .none, small, footer { color: var(--dim); }
.none { margin: 0; font-style: italic; }
.notice { margin: 12px 0 0; padding: 8px 12px; border-left: 4px solid #d99a1b; background: #fff6e0; }
footer { margin-top: 20px; }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(120px, 1fr)); gap: 12px; }
.tiles div { padding: 8px 16px; color: var(--dim); }
.tiles b { display: block; color: var(--ink); font-size: 22px; }
table { width: 100%; border-collapse: collapse; table-layout: fixed; }
th { padding: 4px 12px 4px 0; color: var(--dim); font-size: 12px; font-weight: 600; text-align: left; }
td { padding: 8px 12px 8px 0; border-top: 1px solid var(--line); vertical-align: top; }
th:first-child { width: 22%; }
th:nth-child(3):last-child { width: 46%; }
small { font-size: 12px; }
b { font-weight: 600; }
bdi { white-space: pre-wrap; }
kbd { padding: 0 3px; border: 1px solid #b3261e; border-radius: 3px; color: #b3261e; font-size: 10px; }
code { font-size: 12px; }
summary { color: var(--accent); font-size: 12px; cursor: pointer; }
.badge { padding: 1px 7px; border-radius: 9px; background: #e8edf7; color: #2a4480; font-size: 12px; }
.good { background: #dff3e8; color: var(--good); }
.warning { background: #fdeecb; color: #7a4e00; }
.error { background: #fde3e1; color: #a1211a; }
.branch { margin-left: 4px; padding-left: 12px; border-left: 2px solid var(--line); }
.reason { margin-top: 2px; }
.reason > div { display: inline; margin-right: 4px; }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(310px, 1fr)); gap: 12px; }
.card { padding: 10px 12px; border: 1px solid var(--line); border-radius: 8px; }
.card table { border-collapse: separate; border-spacing: 2px; table-layout: auto; }
.card th, .card td { padding: 1px 2px; border: 0; font-size: 11px; font-weight: 400; text-align: center; }
.card thead th { white-space: nowrap; }
.card th:first-child { width: auto; min-width: 72px; color: var(--ink); text-align: left; }
.card td { border-radius: 4px; background: var(--wash); color: var(--dim); }
.card td.good { background: #c4ead5; color: var(--good); }
::highlight(found) { background: #ffe066; color: #000; }
@media (max-width: 860px) {
    header { position: static; }
    nav { display: none; }
    main { margin: 0; padding: 0 12px 24px; }
}
@media print {
    body { background: none; font-size: 11px; print-color-adjust: exact; }
    header { position: static; padding: 0; background: none; color: inherit; }
    header p { color: var(--dim); }
    small, summary, .badge, th, code { font-size: 10px; }
    nav, header input { display: none; }
    main { margin: 0; padding: 0; }
    section { padding: 0; border: 0; }
    tr, .card { break-inside: avoid; }
    h2, h3, .about { break-after: avoid; }
}
$css$;

-- The page is whole without it.
CREATE FUNCTION cc.report_script() RETURNS text
LANGUAGE sql IMMUTABLE
RETURN $js$
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const [box] = all("input"), [tally] = all("output"), [contents] = all("nav");
const items = all(".item").map((element) => ({ element, text: element.textContent }));

for (const [number, heading] of all("h2, h3").entries()) {
  heading.id = `part-${number}`;
  const link = { href: `#${heading.id}`, textContent: heading.textContent, className: heading.tagName };
  contents.append(Object.assign(document.createElement("a"), link));
}

function patternFor(query) {
  const quoted = /^"(.+)"$/.exec(query);
  const literal = (quoted ? quoted[1] : query).replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const word = "[\\p{L}\\p{N}_]";
  return new RegExp(quoted ? `(?<!${word})${literal}(?!${word})` : literal, "iu");
}

function highlight(elements, pattern) {
  const ranges = [];
  for (const element of elements.slice(0, 200)) {
    const nodes = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
    while (nodes.nextNode()) {
      const node = nodes.currentNode, match = pattern.exec(node.data);
      if (!match) continue;
      const [startOffset, endOffset] = [match.index, match.index + match[0].length];
      ranges.push(new StaticRange({ startContainer: node, startOffset, endContainer: node, endOffset }));
    }
  }
  CSS.highlights?.set("found", new Highlight(...ranges));
}

function search() {
  const query = box.value.trim(), pattern = patternFor(query);
  for (const { element, text } of items) element.hidden = !pattern.test(text);
  const found = query ? all(".item:not([hidden])") : [];
  for (const list of all("details")) list.open = query !== "" && pattern.test(list.textContent);
  // A section that is cut short stays, since what is sought may be in the rest.
  for (const section of all("section")) {
    section.hidden = query !== "" && !section.querySelector(".item:not([hidden]), .notice");
  }
  tally.textContent = query ? `${found.length} of ${items.length} rows match ${query}` : "";
  highlight(found, pattern);
}

box.hidden = false;
box.addEventListener("input", search);
addEventListener("beforeprint", () => { for (const list of all("details")) list.open = true; });
addEventListener("afterprint", search);
$js$;

CREATE FUNCTION cc.csp_source(code text) RETURNS text
LANGUAGE sql STABLE
RETURN format('''sha256-%s''', encode(sha256(convert_to(code, 'UTF8')), 'base64'));

CREATE FUNCTION cc.report_page(subtitle text, body text) RETURNS text
LANGUAGE sql STABLE
RETURN format($html$<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; base-uri 'none'; form-action 'none'; style-src %s; script-src %s">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Access report</title>
<style>%s</style>
</head>
<body>
<header><h1>Access report</h1><p>%s</p><output></output>
<input type="search" aria-label="Search" placeholder='Search; "ana" finds the whole word' hidden></header>
<nav aria-label="Contents"></nav>
<main>
%s<footer>This report covers collections and documents. A row's own label, access groups and sharing can narrow who
reads it, and alone decide in a table that names neither.</footer>
</main>
<script>%s</script>
</body>
</html>$html$, cc.csp_source(cc.report_style()), cc.csp_source(cc.report_script()),
    cc.report_style(), subtitle, body, cc.report_script());
