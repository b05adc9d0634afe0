import js from '@eslint/js';
import globals from 'globals';

const UNCHECKED =
  /@ts-(ignore|nocheck|expect-error)|@\w+ +\{(?:[^@`]*?(?:\bany\b|\bObject\b|\bFunction\b)[^@`]*|[*?])\}/;

/** @type {import('eslint').Rule.RuleModule} */
const exactTypes = {
  create: (context) => ({
    Program() {
      for (const { value, loc } of context.sourceCode.getAllComments()) {
        if (loc && UNCHECKED.test(value)) context.report({ loc, message: 'Give an exact type, or use unknown.' });
      }
    },
  }),
};

export default [
  { ignores: ['build/'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    linterOptions: { noInlineConfig: true },
    plugins: { lunbox: { rules: { 'exact-types': exactTypes } } },
    rules: {
      'lunbox/exact-types': 'error',
      'eqeqeq': 'error',
      'max-len': ['error', 120],
      'max-lines-per-function': ['error', 80],
      'no-eval': 'error',
      'no-implied-eval': 'error',
      'no-new-func': 'error',
      'no-var': 'error',
      'prefer-const': 'error',
      'no-restricted-properties': ['error', ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) =>
        ({ property, message: "Users' text must stay text." }))],
    },
  },
];
