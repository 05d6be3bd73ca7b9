export interface ExecOptions {
  stdin?: string;
  timeoutS?: number;
  signal?: AbortSignal;
}

export interface ExecResult {
  stdout: string;
  stderr: string;
  exitCode: number;
  timedOut: boolean;
  /** Whether output beyond the limit was dropped. */
  truncated: boolean;
}

/** An isolated place to run model-written commands. */
export interface Sandbox {
  exec(command: string, options?: ExecOptions): Promise<ExecResult>;
  readFile(path: string): Promise<Buffer>;
  writeFile(path: string, content: string | Uint8Array): Promise<void>;
  dispose(): Promise<void>;
}
