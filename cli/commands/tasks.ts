import type { Command } from 'commander';

type Flags = Partial<Record<'promptKey' | 'labelKey' | 'idKey' | 'metadataKey', string>>;

export function registerTasks(program: Command): void {
  program
    .command('tasks')
    .description("Print a file's tasks as they are read, one JSON object a line.")
    .argument('<file>', 'a JSONL file, ./file.ts#export, a built-in set, or - for standard input')
    .option('--prompt-key <column>', 'as data.prompt_key')
    .option('--label-key <column>', 'as data.label_key')
    .option('--id-key <column>', 'as data.id_key')
    .option('--metadata-key <column>', 'as data.metadata_key')
    .addHelpText('after', '\nExample:\n  ratchet tasks train.jsonl --label-key solution')
    .action(async (file: string, flags: Flags) => {
      const { readTasks } = await import('../../databuffer/tasks/index.ts');
      const tasks = await readTasks(file, {
        prompt_key: flags.promptKey,
        label_key: flags.labelKey,
        id_key: flags.idKey,
        metadata_key: flags.metadataKey,
      });
      for (const task of tasks) console.log(JSON.stringify(task));
    });
}
