import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports point down only: cli -> the three layers -> model -> core. */
const forbiddenImports = {
  rollout: ['cli', 'databuffer', 'trainer'],
  trainer: ['cli', 'rollout', 'databuffer'],
  databuffer: ['cli', 'rollout', 'trainer', 'model'],
  model: ['cli', 'rollout', 'databuffer', 'trainer'],
  core: ['cli', 'rollout', 'databuffer', 'trainer', 'model'],
};
const tensorFree = ['databuffer', 'core'];

const importRules = Object.entries(forbiddenImports).map(([folder, forbidden]) => ({
  files: [`${folder}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${forbidden.join('|')})/`,
            message: `${folder} may not import ${forbidden.join(', ')}.`,
          },
          ...(tensorFree.includes(folder)
            ? [{ regex: '^@tensorflow/', message: `${folder} holds no tensors.` }]
            : []),
        ],
      },
    ],
  },
}));

export default defineConfig(
  { ignores: ['dist', 'runs'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['index.ts', '{cli,rollout,databuffer,trainer,model,core,scripts}/**/*.ts'],
    extends: [typescript.configs.recommendedTypeCheckedOnly],
    languageOptions: { parserOptions: { projectService: true } },
  },
  importRules,
);
