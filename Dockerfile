FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
# No dependency needs its install script, and ours would build before the source is here.
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY .ci/build.js .ci/
COPY cmd cmd
COPY lib lib
RUN npm run build:release

FROM node:24-slim AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --omit=dev

FROM node:24-slim
ENV NODE_ENV=production
WORKDIR /app
COPY package.json ./
COPY --from=dependencies /app/node_modules node_modules
COPY --from=build /app/dist dist
RUN ln -s /app/dist/cmd/mproxy.js /usr/local/bin/mproxy

# A number, so that Kubernetes can verify runAsNonRoot. The files stay root's, and nothing is written.
USER 1000:1000
EXPOSE 1883 8883 8080 8081 9464

# It reads the settings as the proxy does, so that it asks wherever they put /healthz.
HEALTHCHECK --interval=30s --timeout=10s --start-period=10s CMD ["node", "--input-type=module", "--eval", "\
  import { readSettings } from '/app/dist/lib/config/environment.js'; \
  import { checkHealth } from '/app/dist/lib/metrics/health-check.js'; \
  const { settings } = readSettings(process.env); \
  await checkHealth(settings.METRICS_HOST, settings.METRICS_PORT);"]

# With no shell in between, signals reach the proxy.
ENTRYPOINT ["mproxy"]
