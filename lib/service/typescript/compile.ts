// Compiles the user's TypeScript handlers one file at a time, without type checking, and resolves their imports.

import { readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname } from 'node:path';
import type { CompilerOptions, Node, SourceFile, TransformationContext, Transformer } from 'typescript';
import { ts } from './compiler.js';

type Format = 'module' | 'commonjs';

/** The options of the nearest tsconfig.json, in the working directory or above it. */
function projectOptions(): CompilerOptions {
  const path = ts.findConfigFile(process.cwd(), (file) => ts.sys.fileExists(file));
  if (path === undefined) return {};
  const file = ts.readJsonConfigFile(path, (name) => ts.sys.readFile(name));
  const host = { ...ts.sys, readDirectory: (): string[] => [] };
  return ts.parseJsonSourceFileConfigFileContent(file, host, dirname(path)).options;
}

const project = projectOptions();

/** Only the project's options that change the meaning of its code are used. */
const EMIT: CompilerOptions = {
  target: ts.ScriptTarget.ES2022,
  inlineSourceMap: true,
  experimentalDecorators: project.experimentalDecorators,
  verbatimModuleSyntax: project.verbatimModuleSyntax,
  useDefineForClassFields:
    project.useDefineForClassFields ?? (project.target ?? ts.ScriptTarget.ESNext) >= ts.ScriptTarget.ES2022,
};

/** CommonJS has no `import.meta`, so there it is `module.meta`, which the loader provides. */
function moveImportMeta(context: TransformationContext): Transformer<SourceFile> {
  const visit = (node: Node): Node =>
    ts.isMetaProperty(node) && node.keywordToken === ts.SyntaxKind.ImportKeyword
      ? ts.factory.createPropertyAccessExpression(ts.factory.createIdentifier('module'), 'meta')
      : ts.visitEachChild(node, visit, context);
  return (file) => ts.visitEachChild(file, visit, context);
}

function errorAt(file: SourceFile, position: number, message: string): Error {
  const { line, character } = file.getLineAndCharacterOfPosition(position);
  return new Error(`${file.fileName}:${line + 1}:${character + 1}: ${message}`);
}

/**
 * Rejects top-level `await` in CommonJS with a clear error. Node would parse `await (x)` as a call of a function named
 * `await`, and report the other forms with a confusing syntax error.
 */
function refuseTopLevelAwait(): Transformer<SourceFile> {
  const find = (node: Node): Node | undefined => {
    if (ts.isAwaitExpression(node) || node.kind === ts.SyntaxKind.AwaitKeyword) return node;
    return ts.isFunctionLike(node) ? undefined : ts.forEachChild(node, find);
  };
  return (file) => {
    const found = find(file);
    if (!found) return file;
    throw errorAt(
      file,
      found.getStart(file),
      'CommonJS has no top-level await; end the names of this file, and of those that import it, in .mts',
    );
  };
}

export function compile(path: string, format: Format): string {
  const isModule = format === 'module';
  const { outputText, diagnostics = [] } = ts.transpileModule(readFileSync(path, 'utf8'), {
    fileName: path,
    reportDiagnostics: true,
    compilerOptions: { ...EMIT, module: isModule ? ts.ModuleKind.ESNext : ts.ModuleKind.NodeNext },
    transformers: { before: isModule ? [] : [refuseTopLevelAwait, moveImportMeta] },
  });
  for (const { file, start = 0, messageText } of diagnostics) {
    if (file) throw errorAt(file, start, ts.flattenDiagnosticMessageText(messageText, ' '));
  }
  return outputText;
}

/**
 * Resolves an import to one of the project's files, such as x.ts for `./x.js`, `./x` or a path alias. Returns undefined
 * for a package, which Node resolves itself.
 */
export function locate(specifier: string, importer: string): string | undefined {
  if (isBuiltin(specifier)) return undefined;
  const options = { ...project, moduleResolution: ts.ModuleResolutionKind.Bundler, resolveJsonModule: true };
  const fileExists = (path: string): boolean => !/\.d\.[cm]?ts$/.test(path) && ts.sys.fileExists(path);
  const found = ts.resolveModuleName(specifier, importer, options, { ...ts.sys, fileExists }).resolvedModule;
  return found?.isExternalLibraryImport && !specifier.startsWith('.') ? undefined : found?.resolvedFileName;
}
