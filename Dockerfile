FROM node:22-bookworm AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts && npm rebuild better-sqlite3 esbuild @bufbuild/buf
COPY . .
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:22-bookworm-slim
COPY --from=build /app/package.json /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY --from=build /app/proto /app/proto
COPY --from=build /app/deploy/compose /app/deploy/compose
RUN ln -s /app/dist/cli/main.js /usr/local/bin/fairlead && install -d -o node -g node /site
USER node
ENV FAIRLEAD_ROOT=/site
VOLUME /site
EXPOSE 7400-7404
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["node", "/app/deploy/compose/healthy.mjs"]
ENTRYPOINT ["fairlead"]
CMD ["up"]
