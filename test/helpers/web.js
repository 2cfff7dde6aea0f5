import { setTimeout } from 'node:timers/promises';

/** What the conformance suite does to a server. */
export function controlsOf(daemon) {
  return {
    async restart() {
      await setTimeout(20);
      await daemon.stop();
      await setTimeout(100);
      await daemon.start();
    },
    freeze: () => daemon.signal('SIGSTOP'),
    thaw: () => daemon.signal('SIGCONT'),
  };
}

/** Opens a node for as long as `action` runs. */
export async function withNode(engine, options, action = (disk) => disk.read(0, disk.size)) {
  await engine.execute('blockdev-add', { 'node-name': 'node', ...options });
  const disk = await engine.open('node');
  try {
    return await action(disk);
  } finally {
    await disk.close().finally(() => engine.execute('blockdev-del', { 'node-name': 'node' }));
  }
}
