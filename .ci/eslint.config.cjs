const js = require("@eslint/js");

module.exports = [
  js.configs.recommended,
  // tsc finds undefined names, and knows the browser's and those of page.js.
  { rules: { "no-undef": "off", eqeqeq: ["error", "smart"], "prefer-const": "error" } },
  { files: ["**/page.js"], languageOptions: { sourceType: "script" } },
  {
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
          property,
          message: "Ids and errors may hold HTML: use textContent.",
        })),
      ],
    },
  },
];
