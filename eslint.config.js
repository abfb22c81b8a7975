import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target", "fuzz"] },
  js.configs.recommended,
  { files: ["src/web/page/*.js"], languageOptions: { globals: globals.browser } },
];
