// Opens a page in a pinned headless Chromium, and prints what it finds as JSON.
// Usage: node browse.js PAGE [--search TEXT]... [--pdf FILE] [--screenshot FILE]

import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { brotliDecompressSync } from "node:zlib";
import puppeteer from "puppeteer-core";

// The package carries the browser, the libraries that it needs and a font, so the machine needs none of them.
function unpack() {
  const packed = fileURLToPath(new URL("node_modules/@sparticuz/chromium/bin", import.meta.url));
  const home = `${packed}/unpacked`;
  if (!existsSync(home)) {
    const partial = `${home}.partial`;
    const read = (name) => brotliDecompressSync(readFileSync(`${packed}/${name}.br`));
    mkdirSync(partial, { recursive: true });
    writeFileSync(`${partial}/chromium`, read("chromium"), { mode: 0o755 });
    for (const name of ["al2023", "fonts", "swiftshader"]) {
      execFileSync("tar", ["-x", "--no-same-owner", "-C", partial], { input: read(`${name}.tar`) });
    }
    const fonts = `<fontconfig><dir>${home}</dir><cachedir>${home}/cache</cachedir></fontconfig>`;
    writeFileSync(`${partial}/fonts.conf`, fonts);
    renameSync(partial, home);
  }
  return home;
}

function visible() {
  const shown = (selector) => [...document.querySelectorAll(selector)].filter((e) => e.checkVisibility());
  return {
    sections: shown("h3").map((heading) => heading.textContent),
    items: shown(".item").map((item) => item.querySelector("b").textContent),
    texts: [...new Set(shown("bdi").map((text) => text.textContent))],
    controls: shown("input, nav").length,
    tally: document.querySelector("output").textContent,
    overflows: document.documentElement.scrollWidth > innerWidth,
  };
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { search: { type: "string", multiple: true }, pdf: { type: "string" }, screenshot: { type: "string" } },
});
const home = unpack();
const browser = await puppeteer.launch({
  executablePath: `${home}/chromium`,
  headless: "shell",
  pipe: true,
  // Its sandbox does not start as root or in a container.
  args: ["--no-sandbox", "--no-zygote", "--disable-gpu", "--font-render-hinting=none"],
  env: { ...process.env, LD_LIBRARY_PATH: `${home}/lib`, FONTCONFIG_PATH: home },
  defaultViewport: { width: 1320, height: 900 },
});
try {
  const page = await browser.newPage();
  const found = { requests: [], complaints: [], searches: {} };
  page.on("request", (request) => found.requests.push(request.url()));
  page.on("console", (message) => found.complaints.push(message.text()));
  page.on("pageerror", (error) => found.complaints.push(error.message));
  await page.goto(pathToFileURL(positionals[0]).href);
  found.title = await page.title();
  found.elements = await page.evaluate(() => [
    ...new Set(Array.from(document.querySelectorAll("body *"), (e) => e.localName)),
  ]);
  found.screen = await page.evaluate(visible);
  if (values.screenshot) await page.screenshot({ path: values.screenshot });
  for (const query of values.search ?? []) {
    await page.type("input", query);
    found.searches[query] = await page.evaluate(visible);
    await page.$eval("input", (box) => box.select());
    await page.keyboard.press("Backspace");
  }
  if (values.pdf) {
    await page.emulateMediaType("print");
    await page.evaluate(`addEventListener("beforeprint", () => { window.printed = (${visible})(); })`);
    await page.pdf({ path: values.pdf, format: "A4" });
    found.print = await page.evaluate("printed");
  }
  console.log(JSON.stringify(found));
} finally {
  await browser.close();
}
