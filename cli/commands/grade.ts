import type { Command } from 'commander';

export function registerGrade(program: Command): void {
  program
    .command('grade')
    .description('Score responses with a reward. Prints one {reward, parts} a row, in order.')
    .argument('<file>', 'JSONL rows of {response, label, metadata?, prompt?}, or - for standard input')
    .requiredOption('--reward <name>', 'gsm8k, f1 or ./file.ts#export')
    .addHelpText('after', '\nExample:\n  ratchet grade --reward gsm8k responses.jsonl')
    .action(async (file: string, flags: { reward: string }) => {
      const { gradeFile } = await import('../grade-file.ts');
      for await (const score of gradeFile(file, flags.reward)) console.log(JSON.stringify(score));
    });
}
