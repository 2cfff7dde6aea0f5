// Tests in test/exclusive/ change settings of the whole host, so they run only when named.
const exclusive = process.argv.some((argument) => argument.includes('test/exclusive'));

export default {
  files: ['test/**/*.js', '!test/helpers/**', ...(exclusive ? [] : ['!test/exclusive/**'])],
  // Tests signal processes and load the addon in workers of their own.
  workerThreads: false,
  concurrency: exclusive ? 1 : 2,
  timeout: '5m',
};
