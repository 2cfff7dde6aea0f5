const forbid = (name, from, to) => ({ name, severity: 'error', from: { path: from }, to });

// Imports point one way: cli → actors → engine → native. All may import config.
module.exports = {
  forbidden: [
    forbid('config-imports-no-layer', '^config/', { path: '^(cli|actors|engine|native)/|^index' }),
    forbid('native-imports-no-layer', '^native/', { path: '^(cli|actors|engine)/|^index' }),
    forbid('engine-imports-downward', '^engine/', { path: '^(cli|actors)/|^index' }),
    forbid('actors-import-downward', '^actors/', { path: '^cli/|^index' }),
    forbid('library-imports-no-cli', '^index|^benchmarks/', { path: '^cli/' }),
    forbid('benchmarks-only-from-cli', '^(actors|engine|native|config)/|^index', { path: '^benchmarks/' }),
    forbid('no-runtime-cycles', '', { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } }),
    // Each IOThread would pay zod's loading time and memory again. The other files of config/ lead to it.
    forbid('iothreads-load-no-schemas', '^(engine|native)/', {
      path: '(^|/)node_modules/zod/|^config/',
      pathNot: '^config/(errors|logger)\\.ts$',
      dependencyTypesNot: ['type-only'],
    }),
    forbid('errors-and-logger-stay-light', '^config/(errors|logger)\\.ts$', {
      dependencyTypesNot: ['core', 'type-only'],
    }),
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node', 'default'] },
  },
};
