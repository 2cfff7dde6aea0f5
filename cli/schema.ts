import type { Command } from 'commander';
import { print, printed } from './output.js';

export function registerSchema(program: Command): void {
  program
    .command('schema')
    .description('print the JSON Schema of the configuration file, for editors')
    .action(async () => {
      const { configJsonSchema } = await import('../config/json-schema.js');
      print(JSON.stringify(configJsonSchema(), null, 2));
      await printed();
    });
}
